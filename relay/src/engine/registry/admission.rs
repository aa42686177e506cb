//! Judging one presentation.

use std::sync::Arc;
use std::time::Duration;

use wavry_protocol::binding::{Opened, Terms};
use wavry_protocol::lease::{Lease, LeaseError, UnverifiedLease};
use wavry_protocol::packet::{self, HEADER_LEN, Header, Kind, RejectCode};
use wavry_protocol::{Kid, TagKey};

use super::Registry;
use super::record::{Binding, Peer, Record};
use crate::engine::handshake_queue::Priority;
use crate::engine::messages::{Allowance, Bind};
use crate::engine::time::MinuteCounter;
use crate::engine::{Command, DropReason, Event, MonoTime, Now, Presented};

/// How long a replaced lease can still bring in a peer that the relay does not hold.
const REPLACED_GRACE: Duration = Duration::from_secs(30);

enum Refusal {
    Reject(RejectCode, &'static str),
    Stale,
}

use Refusal::Reject;

fn invalid(why: &'static str) -> Refusal {
    Reject(RejectCode::Invalid, why)
}

impl From<LeaseError> for Refusal {
    fn from(error: LeaseError) -> Self {
        match error {
            LeaseError::Expired => Reject(
                RejectCode::Expired,
                "it has expired; if fresh leases do, check this machine's clock",
            ),
            LeaseError::NotYetValid => Reject(
                RejectCode::NotYetValid,
                "it starts in the future; check this machine's clock and the issuer's",
            ),
            LeaseError::BadSignature => invalid("its signature is wrong"),
            LeaseError::BadClaims => invalid("a claim is missing or out of range"),
            LeaseError::TooLong => invalid("it lasts over 15 minutes"),
            _ => invalid("it is not a v4.public token with a kid"),
        }
    }
}

impl Registry {
    /// Answers a presentation. If its address was penalised while it waited, it comes back to
    /// be queued at the lowest priority instead.
    pub(crate) fn serve(&mut self, now: Now, presented: Presented) -> Option<Presented> {
        self.run_timers(now.mono);
        let Presented { from, header, cookie, .. } = presented;
        let penalised = self.shared.penalty_box.is_penalised(now.mono, &from, &self.limits);
        if presented.priority == Priority::New
            && self.shared.penalty_box.is_slowed(now.mono, &from, &self.limits)
        {
            return Some(Presented { priority: Priority::Slow, ..presented });
        }

        let record = self.records.get(&header.session).filter(|record| !record.revoked);
        let binding =
            record.and_then(|record| record.peers[header.role.index()].as_ref()?.binding.as_ref());
        let binding =
            binding.filter(|binding| binding.address == self.shared.fingerprint(from.identity()));
        if let Some(binding) = binding
            .filter(|binding| binding.datagram == self.shared.fingerprint(&presented.datagram))
        {
            let front = Header::to_peer(Kind::LeaseAck, header.role, header.session).encode();
            self.command(Command::Send(from, [&front[..], &binding.ack_body].concat()));
            return None;
        }
        let hide_cause = penalised && binding.is_none();

        let outcome = self.admit(now, &presented);
        if outcome.is_err() {
            self.shared.penalty_box.record_failure(now.mono, &from);
        }
        match outcome {
            Ok(()) => self.emit(Event::Accepted),
            Err(Refusal::Stale) => self.emit(Event::Dropped(DropReason::StaleAttempt)),
            Err(Reject(cause, why)) => {
                if cause == RejectCode::Invalid
                    && self.shared.penalty_box.record(now.mono, &from, &self.limits)
                {
                    self.emit(Event::SubnetBlocked {
                        source: self.shared.validator.pseudonym(now.mono, from.subnet()),
                    });
                }
                let told = if hide_cause { RejectCode::RateLimited } else { cause };
                self.emit(Event::Refused { cause, told, why });
                self.command(Command::Send(
                    from,
                    packet::reject(header.role, header.session, cookie, told).to_vec(),
                ));
            }
        }
        None
    }

    fn admit(&mut self, now: Now, presented: &Presented) -> Result<(), Refusal> {
        let Presented { from, header, .. } = presented;
        if !self.records.contains_key(&header.session)
            && self.shared.penalty_box.is_blocked(now.mono, from)
        {
            return Err(Reject(RejectCode::RateLimited, "its subnet is blocked"));
        }
        let opened = Opened::new(&self.noise_key, &presented.datagram)
            .map_err(|_| invalid("it does not decrypt"))?;
        let (lease, kid) = self.authenticate(now, header, &opened)?;
        if self.trust.revoked.jtis.contains(&lease.jti) {
            self.remember(now, &lease, &kid);
            self.revoke(header.session);
        }
        let presentations = self.authorise(now, header, &lease, opened.attempt)?;
        self.bind(now, presented, opened, (lease, kid), presentations)
    }

    /// Makes a record with nobody bound, if there is none and there is room.
    fn remember(&mut self, now: Now, lease: &Lease, kid: &Arc<Kid>) {
        if !self.records.contains_key(&lease.session_id)
            && let Some(held) = self.shared.held.take(self.limits.max_held())
        {
            let record = Record::new(
                self.shared.fingerprint(lease.peers),
                kid.clone(),
                allowance(now, lease, self.limits.skew),
                held,
            );
            self.vacant.insert((record.keep_until, lease.session_id));
            self.records.insert(lease.session_id, Box::new(record));
        }
    }

    /// Checks that a trusted key signed the lease, for this session, this peer and this relay.
    fn authenticate(
        &self,
        now: Now,
        header: &Header,
        opened: &Opened,
    ) -> Result<(Lease, Arc<Kid>), Refusal> {
        let token = UnverifiedLease::parse(&opened.lease)?;
        if self.trust.revoked.kids.contains(token.kid()) {
            return Err(Reject(RejectCode::Revoked, "its key was revoked"));
        }
        let (key, kid) =
            self.trust.key(token.kid(), now.wall, self.limits.skew).map_err(invalid)?;
        let lease = token.verify(key)?;
        if lease.session_id != header.session {
            return Err(invalid("it is for another session"));
        }
        if lease.peers[header.role.index()] != opened.peer_key {
            return Err(invalid("it names another key for this peer"));
        }
        if lease.relay_id != self.relay_id {
            return Err(Reject(RejectCode::WrongRelay, "it is for another relay"));
        }
        Ok((lease, kid.clone()))
    }

    /// Checks a genuine lease against the time, the revocations and the session so far. Returns
    /// the peer's count of presentations as it will stand.
    fn authorise(
        &self,
        now: Now,
        header: &Header,
        lease: &Lease,
        attempt: u64,
    ) -> Result<MinuteCounter, Refusal> {
        let record = self.records.get(&header.session);
        if record.is_some_and(|record| record.keys != self.shared.fingerprint(lease.peers)) {
            return Err(invalid("its peers differ from the live session's"));
        }
        let peer = record.and_then(|record| record.peers[header.role.index()].as_ref());
        if peer.is_some_and(|peer| attempt <= peer.attempt) {
            return Err(Refusal::Stale);
        }
        lease.check_time(now.wall, self.limits.skew)?;
        let revoked = &self.trust.revoked;
        if revoked.sessions.contains(&header.session)
            || revoked.jtis.contains(&lease.jti)
            || record.is_some_and(|record| record.revoked)
        {
            return Err(Reject(RejectCode::Revoked, "it was revoked"));
        }
        let replaced = record.and_then(|record| record.replaced_at(lease));
        if peer.is_none() && replaced.is_some_and(|at| now.mono.since(at) > REPLACED_GRACE) {
            return Err(Reject(RejectCode::Revoked, "it was replaced"));
        }
        let renewal = replaced.is_none()
            && peer.is_some_and(|peer| peer.jti != self.shared.fingerprint(lease.jti));
        let mut presentations = peer.map(|peer| peer.presentations).unwrap_or_default();
        if !renewal && presentations.add(now.mono) > self.limits.peer_presentations {
            return Err(Reject(RejectCode::RateLimited, "its peer has presented too often"));
        }
        Ok(presentations)
    }

    /// Finds room and binds the peer. A refusal here changes nothing.
    fn bind(
        &mut self,
        now: Now,
        presented: &Presented,
        opened: Opened,
        (lease, kid): (Lease, Arc<Kid>),
        presentations: MinuteCounter,
    ) -> Result<(), Refusal> {
        let Self { shared, limits, .. } = self;
        let Header { session: id, role, .. } = presented.header;
        let full = || Reject(RejectCode::Full, "the relay is at capacity");
        let existing = self.records.get(&id);
        let permit = match existing.is_some_and(|record| record.active.is_some()) {
            true => None,
            false if self.draining => {
                return Err(Reject(RejectCode::Full, "the relay is draining"));
            }
            false => Some(shared.active.take(limits.max_sessions).ok_or_else(full)?),
        };
        let allowance = match existing {
            Some(record) if !record.would_govern(&lease) => record.allowance,
            _ => allowance(now, &lease, limits.skew),
        };
        let peer = existing.and_then(|record| record.peers[role.index()].as_ref());
        let terms = Terms {
            expires_in: existing
                .map_or(lease.exp, |record| record.exp_with(&lease))
                .since(now.wall),
            soft: allowance.soft,
            hard: allowance.hard,
            tag_key: peer.map_or_else(TagKey::generate, |peer| peer.key.clone()),
        };
        let attempt = opened.attempt;
        let unanswerable = || invalid("it cannot be answered");
        let ack = opened.accept(&terms).map_err(|_| unanswerable())?;
        let binding = Some(Binding {
            address: shared.fingerprint(presented.from.identity()),
            datagram: shared.fingerprint(&presented.datagram),
            ack_body: ack[HEADER_LEN..].try_into().map_err(|_| unanswerable())?,
        });
        let fresh = match existing {
            Some(_) => None,
            None => Some(Record::new(
                shared.fingerprint(lease.peers),
                kid.clone(),
                allowance,
                shared.held.take(limits.max_held()).ok_or_else(full)?,
            )),
        };
        let (jti, owner) = (shared.fingerprint(lease.jti), shared.fingerprint(id));
        if *shared.jtis.entry(jti).or_insert(owner) != owner {
            return Err(invalid("its jti was seen with another session"));
        }

        self.records.extend(fresh.map(|record| (id, Box::new(record))));
        let record = self.records.get_mut(&id).ok_or_else(full)?;
        self.vacant.remove(&(record.keep_until, id));
        if record.would_govern(&lease) {
            (record.allowance, record.kid, record.keep_until) =
                (allowance, kid, allowance.deadline);
        }
        record.adopt(now.mono, &lease, shared);
        let (path, key) = (presented.from, terms.tag_key);

        record.peers[role.index()] =
            Some(Peer { key: key.clone(), attempt, jti, presentations, binding });
        let paired = record.peers.iter().all(Option::is_some);
        if let Some(permit) = permit {
            record.active = Some((permit, now.mono));
            self.emit(Event::Started(id));
        }
        self.command(Command::Bind(Box::new(Bind {
            session: id,
            role,
            path,
            key,
            attempt,
            allowance,
            paired,
            ack,
        })));
        Ok(())
    }
}

fn allowance(now: Now, lease: &Lease, skew: Duration) -> Allowance {
    let deadline: MonoTime = now.mono + (lease.exp + skew).since(now.wall);
    Allowance { deadline, window: lease.seq_window, soft: lease.soft_kbps, hard: lease.hard_kbps }
}
