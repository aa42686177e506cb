//! One device's socket, from its opening to its end.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::response::Response;

use wavry_protocol::api::{DeviceMessage, Signal};

use super::{Host, SocketId, hosts};
use crate::accounts::{self, Caller, LoginId, copies};
use crate::app::App;
use crate::bus::{Event, Topic, Whereabouts};
use crate::devices::DeviceRef;
use crate::http::{Refusal, Socket, Step, Upgrade};
use crate::{names, switches};

const RELEASE_RETRY: Duration = Duration::from_secs(5);

/// Open the WebSocket on which a device sends `DeviceMessage`s and receives `Signal`s. A consent
/// may also have `relay_only`, as `POST /v1/leases` does.
#[utoipa::path(get, path = "/v1/ws", security(("user" = [])),
    responses((status = 101, description = "The socket is open")))]
pub(super) async fn device_socket(
    State(app): State<Arc<App>>,
    caller: Caller,
    upgrade: Upgrade,
) -> Result<Response, Refusal> {
    let device = caller.device()?;
    let line = Line {
        app: app.clone(),
        id: SocketId::new_v4(),
        login: caller.id,
        device,
        named: false,
        owed: 0,
    };
    upgrade.accept(&app, Topic::Device(device), move |socket| line.run(socket))
}

/// What a consent says besides the fields of [`DeviceMessage::Consent`].
#[derive(serde::Deserialize)]
struct Privacy {
    relay_only: Option<bool>,
}

struct Line {
    app: Arc<App>,
    id: SocketId,
    login: LoginId,
    device: DeviceRef,
    /// Whether the socket may hold a host's name.
    named: bool,
    /// Offers not yet answered. Their askers have paid for the answers, so that guests cannot use
    /// up the host's allowance.
    owed: u16,
}

impl Line {
    async fn run(mut self, mut socket: Socket) {
        self.converse(&mut socket).await;
        let mut held = self.named && hosts::release(&self.app.db, self.id).await.is_err();
        socket.close().await;
        // The name must not stay taken merely because the database was away.
        while held && self.app.pause(RELEASE_RETRY).await {
            held = hosts::release(&self.app.db, self.id).await.is_err();
        }
    }

    async fn converse(&mut self, socket: &mut Socket) -> Option<()> {
        // A logout between checking the token and subscribing would have gone unheard.
        self.check_login().await?;
        loop {
            match socket.next().await? {
                Step::Tick => self.check_login().await?,
                Step::Received(text) => match self.obey(&text).await {
                    Ok(None) => {}
                    Ok(Some(answer)) => socket.send(&answer).await?,
                    Err(refusal) => socket.send(&Signal::Error(refusal.into())).await?,
                },
                Step::Event(event) => match &*event {
                    Event::Signal(signal) => socket.send(signal).await?,
                    Event::SignalTo(id, signal) if *id == self.id => {
                        let offers = matches!(signal, Signal::Offer { .. }).into();
                        self.owed = self.owed.saturating_add(offers);
                        socket.send(signal).await?;
                    }
                    Event::LoginEnded(login) if *login == self.login => return None,
                    Event::Resync => self.check_login().await?,
                    _ => {}
                },
            }
        }
    }

    /// `None` if the login is over or the master is locked down, or the database cannot say.
    async fn check_login(&self) -> Option<()> {
        let mut db = self.app.db.read().await.ok()?;
        switches::check_lockdown(&mut db).await.ok()?;
        accounts::is_live(&mut db, self.login, self.app.clock.now()).await.ok()?.then_some(())
    }

    async fn obey(&mut self, text: &str) -> Result<Option<Signal>, Refusal> {
        let invalid =
            |error: serde_json::Error| Refusal::new(400, "invalid_message", error.to_string());
        let (session_id, answer) = match serde_json::from_str(text).map_err(invalid)? {
            DeviceMessage::Host { name } => return self.host(&name).await.map(Some),
            DeviceMessage::Copied => return self.report_copy().await.map(|()| None),
            DeviceMessage::Consent { session_id, session_key, vantage } => {
                let Privacy { relay_only } = serde_json::from_str(text).map_err(invalid)?;
                let whereabouts = Whereabouts { vantage, relay_only };
                (session_id, Event::Answer(Some((session_key, whereabouts))))
            }
            DeviceMessage::Refuse { session_id, distrusted: true } => {
                (session_id, Event::Distrusted)
            }
            DeviceMessage::Refuse { session_id, .. } => (session_id, Event::Answer(None)),
            _ => return Ok(None),
        };
        match self.owed.checked_sub(1) {
            Some(owed) => self.owed = owed,
            None => self.app.policy().limits.answers.charge(self.login)?,
        }
        let topic = Topic::Offer(self.device, session_id);
        self.app.db.tell(self.app.bus.is_heard(topic), topic, answer).await?;
        Ok(None)
    }

    async fn report_copy(&self) -> Result<(), Refusal> {
        self.app.policy().limits.host_names.charge(self.login)?;
        let mut tx = self.app.db.write().await?;
        let sign = "a host lost its name to another folder, or to release 0.1.0 in its own";
        copies::report(&self.app, &mut tx, self.device, sign).await?;
        Ok(tx.commit().await?)
    }

    async fn host(&mut self, name: &str) -> Result<Signal, Refusal> {
        let name = names::host(name)?;
        self.app.policy().limits.host_names.charge(self.login)?;
        self.named = true;
        let host = Host { device: self.device, socket: self.id, replica: self.app.db.replica() };
        hosts::claim(&self.app, &host, name).await?;
        Ok(Signal::Hosting { name: name.to_owned() })
    }
}
