//! Handing a session's newest lease to its peers.

use sqlx::AnyConnection;
use wavry_protocol::Role;
use wavry_protocol::api::{Grant, Signal};

use super::sessions::Session;
use crate::accounts::history;
use crate::app::App;
use crate::audit::{Class, Record};
use crate::bus::{Event, Topic};
use crate::db::Tx;
use crate::devices::{self, DeviceRef};
use crate::fleet::Relay;
use crate::http::Refusal;
use crate::shares;
use crate::switches::{self, Target};

impl Session {
    /// Commits the session with its new lease, pushes that to `push_to`, and returns the copy for
    /// `asker`.
    pub(super) async fn issue(
        &self,
        app: &App,
        mut tx: Tx,
        relay: &Relay,
        asker: Role,
        push_to: &[Role],
    ) -> Result<Grant, Refusal> {
        // Checked under the write lock, so that no lease slips past a switch that is being thrown
        // or a share that is being withdrawn.
        switches::check_leasing(&mut tx).await?;
        let [client, host] = self.devices.map(|device| device.user);
        shares::check(&mut tx, host, &self.host_name, client).await?;
        for role in [asker, asker.other()] {
            let user = Target::User(self.devices[role.index()].user);
            match switches::check_ban(&mut tx, user, app.clock.now()).await {
                // Another user's ban is not the asker's business.
                Err(refusal) if role != asker && refusal.code() == "banned" => {
                    let detail = "the other device has gone offline; try again later";
                    return Err(Refusal::new(409, "host_offline", detail));
                }
                checked => checked?,
            }
        }
        self.save(&mut tx).await?;
        history::note_lease(app, &mut tx, self.devices, &self.lease).await?;
        super::exposure::note(&mut tx, &self.lease).await?;
        let event = if self.generation == 1 { "session_created" } else { "lease_renewed" };
        let peer = self.devices[asker.other().index()];
        self.record(app, event, self.devices[asker.index()])
            .detail(format!(
                "jti={} relay={} peer={}",
                self.lease.jti,
                relay.relay_id,
                peer.pseudonym(app)
            ))
            .write(app, &mut tx)
            .await?;
        for &role in push_to {
            let grant = Signal::Grant(Box::new(self.grant(app, &mut tx, relay, role).await?));
            tx.publish(Topic::Device(self.devices[role.index()]), Event::Signal(grant));
        }
        let grant = self.grant(app, &mut tx, relay, asker).await?;
        tx.commit().await?;
        app.metrics.lease_issued(relay.trusted_region());
        Ok(grant)
    }

    pub(super) async fn grant(
        &self,
        app: &App,
        db: &mut AnyConnection,
        relay: &Relay,
        role: Role,
    ) -> Result<Grant, Refusal> {
        Ok(Grant {
            peer: devices::peer(db, self.devices[role.other().index()]).await?,
            session_id: self.lease.session_id,
            jti: self.lease.jti,
            generation: self.generation,
            lease: app.keys.sign(db, &self.lease, app.clock.now()).await?,
            expires_in_ms: self.lease.exp.since(app.clock.now()).as_millis() as u64,
            role,
            relay: relay.contact(),
        })
    }

    /// Begins the audit record of something that a peer did to the session.
    pub(super) fn record(&self, app: &App, event: &'static str, peer: DeviceRef) -> Record {
        Record::new(Class::Session, event).by(peer.pseudonym(app)).about(self.lease.session_id)
    }
}
