//! Calling the master as a device: its tokens kept fresh, and its requests signed.

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, MutexGuard, PoisonError};
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::sync::Mutex;
use wavry_link::{Link, LinkError, Request, Socket};
use wavry_protocol::api::Vantage;
use wavry_protocol::signing::{Call, Proof, Scope};
use wavry_protocol::{Secret, Timestamp};
use wavry_service::wall_clock;

use crate::home::{SavedAccount, SavedLogin};
use crate::trust::Trust;
use crate::{Device, Error, Home, login};

pub(crate) struct Account {
    pub(crate) link: Link,
    pub(crate) device: Device,
    pub(crate) home: Option<Home>,
    pub(crate) trust: Trust,
    pub(crate) saved: SavedAccount,
    login: Mutex<Option<SavedLogin>>,
    /// How far the master's clock is ahead of this machine's.
    skew_ms: AtomicI64,
    vantage: std::sync::Mutex<Vantage>,
}

impl Account {
    pub(crate) fn new(
        link: Link,
        device: Device,
        home: Option<Home>,
        saved: SavedAccount,
        login: Option<SavedLogin>,
    ) -> Arc<Self> {
        let trust = Trust::new(home.clone(), saved.master.to_string(), &saved.email, saved.user_id);
        Arc::new(Self {
            link,
            device,
            home,
            trust,
            saved,
            login: Mutex::new(login),
            skew_ms: AtomicI64::new(0),
            vantage: Default::default(),
        })
    }

    /// What this device knows of how near it is to relays.
    pub(crate) fn vantage(&self) -> MutexGuard<'_, Vantage> {
        self.vantage.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Calls a route as this login, signed. Even a read is, since what a token alone can do is
    /// counted apart. `request` may be asked for again.
    pub(crate) async fn call<T: DeserializeOwned>(
        self: &Arc<Self>,
        request: impl Fn(&Link) -> Request,
    ) -> Result<T, Error> {
        self.authorised(|login| {
            let sign = |call: Call<'_>| Some(self.sign(&login, call));
            request(&self.link).bearer(&login.access_token).signed(sign).send()
        })
        .await
    }

    /// Opens the socket for signalling.
    pub(crate) async fn socket(self: &Arc<Self>) -> Result<Socket, Error> {
        self.authorised(|login| async move {
            let token = &login.access_token;
            self.link.signed_socket("/v1/ws", token, |call| self.sign(&login, call)).await
        })
        .await
    }

    fn sign(&self, login: &SavedLogin, call: Call<'_>) -> Proof {
        let login = Some((login.user_id, login.login_id));
        let scope = Scope { deployment: self.saved.deployment_id, login };
        let time = wall_clock().as_millis() + self.skew_ms.load(Ordering::Relaxed);
        let Self { device, .. } = self;
        Proof::sign(&device.signing_key, device.id(), scope, call, Timestamp::from_millis(time))
    }

    /// Runs `call`, and again after mending a token or a time that the master refuses. No other
    /// refusal is tried again: a wrong password, sent twice, would count twice against the user.
    async fn authorised<T, F>(self: &Arc<Self>, call: impl Fn(SavedLogin) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, LinkError>>,
    {
        let held = self.login.lock().await.clone();
        let mut login = match held {
            Some(login) if wall_clock() < login.refresh_at => login,
            _ => self.renew(None).await?,
        };
        // Two, since the first may only take up another program's token, which is over as well.
        let (mut renewals, mut clock_is_set) = (2, false);
        loop {
            let error = match call(login.clone()).await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            match error.code() {
                Some("invalid_token") if renewals > 0 => {
                    renewals -= 1;
                    login = self.renew(Some(login.access_token)).await?;
                }
                Some("signature_expired") if !clock_is_set => {
                    clock_is_set = true;
                    let time = login::deployment(&self.link).await?.time;
                    let skew_ms = time.as_millis() - wall_clock().as_millis();
                    self.skew_ms.store(skew_ms, Ordering::Relaxed);
                }
                _ => return Err(error.into()),
            }
        }
    }

    async fn renew(self: &Arc<Self>, refused: Option<Secret>) -> Result<SavedLogin, Error> {
        // A task of its own, because a refresh that is cancelled half-way loses the login.
        tokio::spawn(self.clone().replace(refused)).await.map_err(std::io::Error::from)?
    }

    /// Gets tokens that are neither due nor `refused`. A refresh token works once, and a key login
    /// ends the one before, so tasks and programs take turns and first look what the others did.
    async fn replace(self: Arc<Self>, refused: Option<Secret>) -> Result<SavedLogin, Error> {
        let mut held = self.login.lock().await;
        let mut _lock = None;
        if let Some(home) = &self.home {
            _lock = Some(home.take_turn().await?);
            if !home.saved_account()?.is_some_and(|saved| saved.continues(&self.saved)) {
                return Err(Error::NotLoggedIn);
            }
            // The file is older only if it could not be written last time.
            let is_newer = |saved: &SavedLogin| {
                held.as_ref().is_none_or(|held| saved.refresh_at >= held.refresh_at)
            };
            if let Some(saved) = home.saved_login()?.filter(is_newer) {
                *held = Some(saved);
            }
        }
        let refreshed = match &*held {
            Some(it)
                if Some(&it.access_token) != refused.as_ref() && wall_clock() < it.refresh_at =>
            {
                return Ok(it.clone());
            }
            Some(it) => login::refresh(&self.link, it).await?,
            None => None,
        };
        let next = match refreshed {
            Some(next) => next,
            None => login::by_key(&self.link, &self.device, &self.saved).await?,
        };
        *held = Some(next.clone());
        if let Some(home) = &self.home {
            home.save_login(&next)?;
        }
        Ok(next)
    }
}

/// How long to wait before trying again, on top of a back-off; `None` if that would be useless.
pub(crate) fn retry_after(error: &Error) -> Option<Duration> {
    match error {
        Error::Master(error) => error.is_temporary().then(|| error.retry_after()),
        Error::NotLoggedIn => None,
        _ => Some(Duration::ZERO),
    }
}
