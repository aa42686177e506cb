//! The half of a shard that checks leases and decides who is bound.

mod admission;
mod record;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use wavry_protocol::lease::MAX_LIFE;
use wavry_protocol::packet::CloseCode;
use wavry_protocol::{NoiseSecret, RelayId, Role, SessionId};

use self::record::Record;
use super::{Command, Event, Limits, MonoTime, Output, Request, Shared, Trust};

pub(crate) struct Registry {
    relay_id: RelayId,
    noise_key: NoiseSecret,
    shared: Arc<Shared>,
    limits: Limits,
    trust: Arc<Trust>,
    draining: bool,
    records: HashMap<SessionId, Box<Record>>,
    /// The sessions with nobody bound, by when each is forgotten.
    vacant: BTreeSet<(MonoTime, SessionId)>,
    pub(crate) outputs: Vec<Output>,
}

impl Registry {
    pub(crate) fn new(
        relay_id: RelayId,
        noise_key: NoiseSecret,
        shared: Arc<Shared>,
        limits: Limits,
        trust: Arc<Trust>,
    ) -> Self {
        Self {
            relay_id,
            noise_key,
            shared,
            limits,
            trust,
            draining: false,
            records: HashMap::new(),
            vacant: BTreeSet::new(),
            outputs: Vec::new(),
        }
    }

    pub(crate) fn handle(&mut self, now: MonoTime, request: Request) {
        match request {
            Request::Unbound { session, role, attempt, why, bytes } => {
                self.unbound(now, session, role, attempt, why, bytes)
            }
            Request::Event(event) => self.emit(event),
            Request::Trust(trust) => {
                self.trust = trust;
                self.enforce_revocations(now);
            }
            Request::Limits(limits) => {
                self.limits = limits;
                self.command(Command::Limits(limits));
            }
            Request::Drain { until } => {
                self.draining = true;
                self.command(Command::Drain { until });
            }
            Request::LivenessProbe(probe) => self.command(Command::LivenessProbe(probe)),
            Request::Stop => self.command(Command::Stop),
        }
    }

    /// When [`Self::run_timers`] next has work, if it ever does.
    pub(crate) fn next_timer(&self) -> Option<MonoTime> {
        self.vacant.first().map(|(due, _)| *due)
    }

    pub(crate) fn run_timers(&mut self, now: MonoTime) {
        while let Some(&(due, id)) = self.vacant.first().filter(|(due, _)| *due <= now) {
            self.vacant.remove(&(due, id));
            for lease in self.records.remove(&id).iter().flat_map(|record| &record.leases) {
                self.shared.jtis.remove(&self.shared.fingerprint(lease.jti));
            }
        }
    }

    fn unbound(
        &mut self,
        now: MonoTime,
        id: SessionId,
        role: Role,
        attempt: u64,
        why: CloseCode,
        bytes: u64,
    ) {
        let Some(record) = self.records.get_mut(&id) else {
            return;
        };
        record.bytes += bytes;
        if let Some(peer) =
            record.peers[role.index()].as_mut().filter(|peer| peer.attempt == attempt)
        {
            peer.binding = None;
        }
        if record.peers.iter().flatten().all(|peer| peer.binding.is_none())
            && let Some((_permit, since)) = record.active.take()
        {
            self.vacant.insert((record.keep_until, id));
            let bytes = std::mem::take(&mut record.bytes);
            self.emit(Event::Ended { session: id, why, lasted: now.since(since), bytes });
        }
    }

    fn enforce_revocations(&mut self, now: MonoTime) {
        let trust = self.trust.clone();
        let (mut sessions, mut forged) = (Vec::new(), Vec::new());
        for (&id, record) in self.records.iter().filter(|(_, record)| !record.revoked) {
            if trust.revoked.sessions.contains(&id)
                || record.leases.iter().any(|lease| trust.revoked.jtis.contains(&lease.jti))
            {
                sessions.push(id);
            } else if trust.revoked.kids.contains(&*record.kid) {
                forged.push(id);
            }
        }
        sessions.into_iter().for_each(|id| self.revoke(id));
        // Such a session is forgotten, so that its peers can return with a lease from a good key.
        for id in forged {
            self.keep_until(id, now);
            self.command(Command::Revoke(id));
        }
    }

    /// Ends a session, and remembers it for as long as a renewal already signed could last.
    fn revoke(&mut self, id: SessionId) {
        if let Some(record) = self.records.get_mut(&id).filter(|record| !record.revoked) {
            record.revoked = true;
            let until = record.allowance.deadline + MAX_LIFE;
            self.keep_until(id, until);
            self.command(Command::Revoke(id));
        }
    }

    fn keep_until(&mut self, id: SessionId, until: MonoTime) {
        if let Some(record) = self.records.get_mut(&id) {
            if self.vacant.remove(&(record.keep_until, id)) {
                self.vacant.insert((until, id));
            }
            record.keep_until = until;
        }
    }

    fn command(&mut self, command: Command) {
        self.outputs.push(Output::Command(command));
    }

    fn emit(&mut self, event: Event) {
        self.outputs.push(Output::Event(event));
    }
}
