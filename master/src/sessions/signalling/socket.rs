//! One device's socket, from its opening to its end.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::response::Response;
use wavry_protocol::api::{DeviceMessage, Signal};

use super::hosts::{self, Host};
use crate::auth::copies;
use crate::auth::logins::{self, Caller};
use crate::base::bus::{Event, HostLocation, Topic};
use crate::base::error::ApiError;
use crate::base::ids::{DeviceRef, LoginId, SocketId};
use crate::base::names;
use crate::platform::core::Core;
use crate::platform::http::{Socket, Step, Upgrade};
use crate::platform::switches;

const RELEASE_RETRY: Duration = Duration::from_secs(5);

/// Open the WebSocket on which a device sends `DeviceMessage`s and receives `Signal`s. A consent
/// may also have `relay_only` and `tcp`, as `POST /v1/leases` does, and a grant `fallbacks`.
#[utoipa::path(get, path = "/v1/ws", security(("user" = [])),
    responses((status = 101, description = "The socket is open")))]
pub(super) async fn device_socket(
    State(core): State<Arc<Core>>,
    caller: Caller,
    upgrade: Upgrade,
) -> Result<Response, ApiError> {
    let device = caller.device()?;
    let connection = DeviceSocket {
        core: core.clone(),
        id: SocketId::new_v4(),
        login: caller.id,
        device,
        named: false,
        open_offers: 0,
    };
    upgrade.accept(&core, Topic::Device(device), move |socket| connection.run(socket))
}

/// What a consent says besides the fields of [`DeviceMessage::Consent`].
#[derive(serde::Deserialize)]
struct Wishes {
    relay_only: Option<bool>,
    tcp: Option<bool>,
}

struct DeviceSocket {
    core: Arc<Core>,
    id: SocketId,
    login: LoginId,
    device: DeviceRef,
    /// Whether the socket may hold a host's name.
    named: bool,
    /// Offers not yet answered. Their askers have paid for the answers, so that guests cannot use
    /// up the host's allowance.
    open_offers: u16,
}

impl DeviceSocket {
    async fn run(mut self, mut socket: Socket) {
        self.serve(&mut socket).await;
        let mut held = self.named && hosts::release(&self.core.db, self.id).await.is_err();
        socket.close().await;
        // The name must not stay taken merely because the database was away.
        while held && self.core.pause(RELEASE_RETRY).await {
            held = hosts::release(&self.core.db, self.id).await.is_err();
        }
    }

    async fn serve(&mut self, socket: &mut Socket) -> Option<()> {
        // A logout between checking the token and subscribing would have gone unheard.
        self.check_login().await?;
        loop {
            match socket.next().await? {
                Step::Tick => self.check_login().await?,
                Step::Received(text) => match self.handle(&text).await {
                    Ok(None) => {}
                    Ok(Some(answer)) => socket.send(&answer).await?,
                    Err(error) => socket.send(&Signal::Error(error.into())).await?,
                },
                Step::Event(event) => match &*event {
                    Event::Signal(signal) => socket.send(signal).await?,
                    Event::SignalTo(id, signal) if *id == self.id => {
                        let offers = matches!(signal, Signal::Offer { .. }).into();
                        self.open_offers = self.open_offers.saturating_add(offers);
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
        let mut db = self.core.db.read().await.ok()?;
        switches::check_lockdown(&mut db).await.ok()?;
        logins::is_live(&mut db, self.login, self.core.clock.now()).await.ok()?.then_some(())
    }

    async fn handle(&mut self, text: &str) -> Result<Option<Signal>, ApiError> {
        let invalid =
            |error: serde_json::Error| ApiError::new(400, "invalid_message", error.to_string());
        let (session_id, answer) = match serde_json::from_str(text).map_err(invalid)? {
            DeviceMessage::Host { name } => return self.host(&name).await.map(Some),
            DeviceMessage::Copied => return self.report_copy().await.map(|()| None),
            DeviceMessage::Consent { session_id, session_key, vantage } => {
                let Wishes { relay_only, tcp } = serde_json::from_str(text).map_err(invalid)?;
                let location = HostLocation { vantage, relay_only, tcp };
                (session_id, Event::Answer(Some((session_key, location))))
            }
            DeviceMessage::Refuse { session_id, distrusted: true } => {
                (session_id, Event::Distrusted)
            }
            DeviceMessage::Refuse { session_id, .. } => (session_id, Event::Answer(None)),
            _ => return Ok(None),
        };
        match self.open_offers.checked_sub(1) {
            Some(open_offers) => self.open_offers = open_offers,
            None => self.core.policy().limits.answers.charge(self.login)?,
        }
        let topic = Topic::Offer(self.device, session_id);
        self.core.db.tell(self.core.bus.is_heard(topic), topic, answer).await?;
        Ok(None)
    }

    async fn report_copy(&self) -> Result<(), ApiError> {
        self.core.policy().limits.host_names.charge(self.login)?;
        let mut tx = self.core.db.write().await?;
        let sign = "a host lost its name to another folder, or to release 0.1.0 in its own";
        copies::report(&self.core, &mut tx, self.device, sign).await?;
        Ok(tx.commit().await?)
    }

    async fn host(&mut self, name: &str) -> Result<Signal, ApiError> {
        let name = names::host(name)?;
        self.core.policy().limits.host_names.charge(self.login)?;
        self.named = true;
        let host = Host { device: self.device, socket: self.id, replica: self.core.db.replica() };
        hosts::claim(&self.core, &host, name).await?;
        Ok(Signal::Hosting { name: name.to_owned() })
    }
}
