//! What a relay has done wrong, and whether that is cause to ask the master or to leave.

use wavry_protocol::packet::{CloseCode, RejectCode};

/// Refusals in a row before the master is asked.
const REFUSALS: u32 = 2;

#[derive(Default)]
pub(in crate::session) struct Health {
    /// In a row, under the present lease.
    refusals: u32,
    last_refusal: Option<RejectCode>,
    wants_renewal: bool,
    /// Whether the fault lies with the relay, so that another would do better.
    unfit: bool,
    /// Whether the relay's last word on the lease is that it was revoked.
    revoked: bool,
}

impl Health {
    /// Whether to ask the master for another relay, whatever it does next.
    pub(in crate::session) fn is_unfit(&self) -> bool {
        self.unfit
    }

    pub(in crate::session) fn is_revoked(&self) -> bool {
        self.revoked
    }

    pub(in crate::session) fn last_refusal(&self) -> Option<RejectCode> {
        self.last_refusal
    }

    /// Whether the relay has given cause to ask the master, since this was last called.
    pub(in crate::session) fn take_renewal_request(&mut self) -> bool {
        std::mem::take(&mut self.wants_renewal)
    }

    /// Asks the master at once, and for another relay.
    pub(in crate::session) fn mark_unfit(&mut self) {
        (self.wants_renewal, self.unfit) = (true, true);
    }

    pub(super) fn has_refusals(&self) -> bool {
        self.refusals > 0
    }

    pub(super) fn on_new_lease(&mut self) {
        (self.refusals, self.unfit) = (0, false);
    }

    pub(super) fn on_bound(&mut self) {
        *self = Self { wants_renewal: self.wants_renewal, ..Self::default() };
    }

    /// Returns by how many the refusals have passed their allowance. A refusal can be forged, so
    /// it never moves a session whose path through that relay `works`.
    pub(super) fn on_refused(&mut self, code: RejectCode, works: bool) -> u32 {
        self.refusals = self.refusals.saturating_add(1);
        self.last_refusal = Some(code);
        if self.refusals >= REFUSALS {
            self.wants_renewal = true;
            self.unfit |= !works && !matches!(code, RejectCode::Expired | RejectCode::Revoked);
        }
        self.refusals.saturating_sub(REFUSALS)
    }

    /// The lease does not fit in a packet, and only the master can mend that.
    pub(super) fn on_oversized_lease(&mut self) {
        (self.wants_renewal, self.last_refusal) = (true, Some(RejectCode::Invalid));
    }

    pub(super) fn on_closed(&mut self, code: Option<CloseCode>) {
        self.wants_renewal |= matches!(code, Some(CloseCode::Expired | CloseCode::Revoked));
        self.revoked |= code == Some(CloseCode::Revoked);
    }
}
