//! Issuing leases. Those asked for together are checked, stored and committed together.

use std::collections::HashSet;
use std::sync::Arc;

use wavry_protocol::Role;
use wavry_protocol::api::{Grant, Signal, WithFallbacks};

use super::checks::{self, Checked};
use super::pending::{Decision, PendingLease};
use super::volunteers;
use crate::base::batcher::Batcher;
use crate::base::bus::{Event, Topic};
use crate::base::db::Tx;
use crate::base::error::ApiError;
use crate::fleet::selection::Selector;
use crate::platform::audit::Record;
use crate::platform::core::Core;
use crate::platform::keys::Keys;
use crate::sessions::{exposure, history, store};

/// How often a request decides afresh before it gives up.
const ATTEMPTS: usize = 4;

/// It is `None` if what the lease was decided on has changed.
type Outcome = Result<Option<WithFallbacks<Grant>>, ApiError>;

pub(crate) struct Issuer {
    core: Arc<Core>,
    pub(super) selector: Arc<Selector>,
    batcher: Batcher<PendingLease, Outcome>,
}

impl Issuer {
    pub(crate) fn new(core: Arc<Core>, selector: Arc<Selector>) -> Self {
        Self { core, selector, batcher: Batcher::default() }
    }
}

/// Carries out what `decide` decides, and returns the asker's copy of the lease.
pub(super) async fn obtain<F: Future<Output = Result<Decision, ApiError>>>(
    issuer: &Arc<Issuer>,
    decide: impl Fn() -> F,
) -> Result<WithFallbacks<Grant>, ApiError> {
    for _ in 0..ATTEMPTS {
        let pending = match decide().await? {
            Decision::Issue(pending) => *pending,
            Decision::Issued(grant) => return Ok(*grant),
        };
        let shared = issuer.clone();
        let work = async move |batch| issue(&shared, batch).await;
        if let Some(grant) = issuer.batcher.submit(pending, work).await?? {
            return Ok(grant);
        }
    }
    Err(ApiError::unavailable("the session or its relay keeps changing; try again"))
}

async fn issue(
    Issuer { core, selector, .. }: &Issuer,
    batch: Vec<PendingLease>,
) -> Result<Vec<Outcome>, ApiError> {
    // Checked under the write lock, so that no lease slips past a switch that is being set
    // or a share that is being withdrawn.
    let mut tx = core.db.write().await?;
    let now = core.clock.now();
    let Checked { verdicts, key_revision } =
        checks::check(&core.clock, &core.policy().settings, selector, &mut tx, &batch).await?;
    let keyring = core.keys.load_revision(&mut tx, key_revision).await?;
    let key = keyring.lease_key(now)?;

    let (mut issued, mut outcomes, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
    for (pending @ PendingLease { session, relay, asker, .. }, verdict) in
        batch.iter().zip(verdicts)
    {
        // Of two renewals of one session, the second was decided without the first.
        let verdict = verdict.map(|it| it.filter(|_| seen.insert(session.lease.session_id)));
        let Ok(Some(peers)) = verdict else {
            outcomes.push(verdict.map(|_| None));
            continue;
        };
        let token = session.lease.sign(key).into();
        let grant = |role: Role| {
            session.grant(role, &token, peers[role.other().index()].clone(), relay, now)
        };
        for role in Role::BOTH.into_iter().filter(|role| role != asker || session.generation > 1) {
            let WithFallbacks { inner, fallbacks, .. } = grant(role);
            let signal = WithFallbacks::new(Signal::Grant(Box::new(inner)), fallbacks);
            tx.publish(Topic::Device(session.devices[role.index()]), Event::Signal(signal));
        }
        outcomes.push(Ok(Some(grant(*asker))));
        issued.push(pending);
    }
    save(core, tx, &issued).await?;
    issued.iter().for_each(|pending| core.metrics.lease_issued(pending.relay.trusted_region()));
    Ok(outcomes)
}

/// Commits the leases, with their history and audit records.
async fn save(core: &Core, mut tx: Tx, issued: &[&PendingLease]) -> sqlx::Result<()> {
    let all: Vec<_> = issued.iter().map(|pending| &pending.session).collect();
    let leases: Vec<_> = all.iter().map(|session| (session.devices, &session.lease)).collect();
    let choices = issued.iter().filter_map(|it| Some((&it.session, it.volunteers?)));
    let records = issued.iter().map(|pending| record(&core.keys, pending)).collect();
    let mut writes = Vec::from(store::batches(&all)?);
    writes.extend(volunteers::batch(choices)?);
    writes.push(history::batch(&core.clock, &core.keys, &leases)?);
    writes.push(exposure::batch(&all)?);
    writes.push(Record::batch(&core.audit, &mut tx, records).await?);
    tx.commit_with(writes).await
}

fn record(keys: &Keys, PendingLease { session, asker, .. }: &PendingLease) -> Record {
    let event = if session.generation == 1 { "session_created" } else { "lease_renewed" };
    let (lease, peer) = (&session.lease, session.devices[asker.other().index()].pseudonym(keys));
    let detail = format!("jti={} relay={} peer={peer}", lease.jti, lease.relay_id);
    session.record(keys, event, session.devices[asker.index()]).detail(detail)
}
