//! A login's tokens, kept fresh.

use std::sync::{Arc, MutexGuard, PoisonError};
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::sync::Mutex;
use wavry_link::{Link, LinkError, Request};
use wavry_protocol::Secret;
use wavry_protocol::api::{Refresh, Tokens, Vantage};
use wavry_service::wall_clock;

use crate::home::SavedLogin;
use crate::trust::Trust;
use crate::{Device, Error, Home};

pub(crate) struct Account {
    pub(crate) link: Link,
    pub(crate) device: Device,
    pub(crate) home: Option<Home>,
    pub(crate) trust: Trust,
    login: Mutex<SavedLogin>,
    vantage: std::sync::Mutex<Vantage>,
}

impl Account {
    pub(crate) fn new(
        link: Link,
        device: Device,
        home: Option<Home>,
        login: SavedLogin,
    ) -> Arc<Self> {
        let trust = Trust::new(home.clone(), login.master.to_string(), &login.email, login.user_id);
        Arc::new(Self {
            link,
            device,
            home,
            trust,
            login: Mutex::new(login),
            vantage: Default::default(),
        })
    }

    /// What this device knows of how near it is to relays.
    pub(crate) fn vantage(&self) -> MutexGuard<'_, Vantage> {
        self.vantage.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Calls a route as this login. `request` may be asked for twice.
    pub(crate) async fn call<T: DeserializeOwned>(
        self: &Arc<Self>,
        request: impl Fn(&Link) -> Request,
    ) -> Result<T, Error> {
        let send = |token: Secret| {
            let sent = request(&self.link).bearer(&token).send();
            async {
                match sent.await {
                    Err(error) if error.code() == Some("invalid_token") => Err(error),
                    // A wrong password is a 401 too, and sending it again would count against the user.
                    answer => Ok(answer),
                }
            }
        };
        Ok(self.authorised(send).await??)
    }

    /// Runs `call` with an access token, and once more with a new one if the master says 401.
    pub(crate) async fn authorised<T, F>(
        self: &Arc<Self>,
        call: impl Fn(Secret) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, LinkError>>,
    {
        let login = self.login.lock().await.clone();
        if wall_clock() < login.refresh_at {
            match call(login.access_token.clone()).await {
                Err(error) if error.status() == Some(401) => {}
                outcome => return Ok(outcome?),
            }
        }
        // A task of its own, because a refresh that is cancelled half-way loses the login.
        let refresh = tokio::spawn(self.clone().refresh(login.access_token));
        Ok(call(refresh.await.map_err(std::io::Error::from)??).await?)
    }

    /// Replaces `stale`. A refresh token works once, so tasks and programs take turns, and each
    /// first looks whether another has done it.
    async fn refresh(self: Arc<Self>, stale: Secret) -> Result<Secret, Error> {
        let mut login = self.login.lock().await;
        let mut _lock = None;
        if let Some(home) = self.home.clone() {
            let read = move || Ok::<_, Error>((home.lock()?, home.saved_login()?));
            let (lock, saved) =
                tokio::task::spawn_blocking(read).await.map_err(std::io::Error::from)??;
            let saved =
                saved.filter(|saved| saved.master == login.master).ok_or(Error::NotLoggedIn)?;
            // The file is older only if it could not be written last time.
            if saved.refresh_at >= login.refresh_at {
                *login = saved;
            }
            _lock = Some(lock);
        }
        if login.access_token != stale && wall_clock() < login.refresh_at {
            return Ok(login.access_token.clone());
        }
        let request = Refresh { refresh_token: login.refresh_token.clone() };
        *login = match self.link.post("/v1/auth/refresh").json(&request).send().await {
            Err(error) if error.status() == Some(401) && !error.is_temporary() => {
                return Err(Error::NotLoggedIn);
            }
            outcome => saved_login(&self.link, login.email.clone(), outcome?),
        };
        if let Some(home) = &self.home {
            home.save_login(&login)?;
        }
        Ok(login.access_token.clone())
    }
}

pub(crate) fn saved_login(link: &Link, email: String, tokens: Tokens) -> SavedLogin {
    SavedLogin {
        master: link.url().clone(),
        email,
        user_id: tokens.user_id,
        access_token: tokens.access_token,
        refresh_token: tokens.refresh_token,
        refresh_at: wall_clock() + Duration::from_secs(tokens.expires_in / 10 * 9),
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
