//! Calling the master as a device: its tokens kept fresh, and its requests signed.

mod latest;
mod moving;
mod rings;

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, MutexGuard, PoisonError};
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::sync::Mutex;
use wavry_link::{Link, LinkError, MasterUrl, Request, Socket, dial};
use wavry_protocol::api::Vantage;
use wavry_protocol::signing::{Call, Proof, Scope};
use wavry_protocol::{LoginId, Secret, Timestamp};
use wavry_service::wall_clock;

use self::latest::Latest;
pub(crate) use self::rings::check_key;
use crate::home::{SavedAccount, SavedLogin};
use crate::trust::Trust;
use crate::{Device, Error, Home, login};

/// The master's code for a device whose key is in use from two folders.
pub(crate) const COPIED: &str = "device_copied";
/// How long one of two copies leaves the login to the other.
const COPY_BACKOFF: Duration = Duration::from_secs(60);

pub(crate) struct Account {
    /// This and `trust` are replaced when the master moves.
    pub(crate) link: Latest<Link>,
    pub(crate) device: Device,
    pub(crate) home: Option<Home>,
    pub(crate) trust: Latest<Trust>,
    /// As it was when the program began.
    pub(crate) saved: SavedAccount,
    login: Mutex<Option<SavedLogin>>,
    /// The login that this program last got, or saw work.
    used: std::sync::Mutex<Option<LoginId>>,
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
        let trust = Latest::new(trust_at(home.clone(), &saved));
        Arc::new(Self {
            link: Latest::new(link),
            device,
            home,
            trust,
            saved,
            login: Mutex::new(login),
            used: Default::default(),
            skew_ms: AtomicI64::new(0),
            vantage: Default::default(),
        })
    }

    /// What this device knows of how near it is to relays.
    pub(crate) fn vantage(&self) -> MutexGuard<'_, Vantage> {
        self.vantage.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether a new session is likely to need a relay that has TCP. Earlier sessions do not
    /// count, or a relay that ignored UDP could draw all of a device's later ones.
    pub(crate) fn needs_tcp(&self) -> bool {
        dial::is_proxied(self.link.url().host())
    }

    /// Calls a route as this login, signed. Even a read is, since what a token alone can do is
    /// counted apart. `request` may be asked for again.
    pub(crate) async fn call<T: DeserializeOwned>(
        self: &Arc<Self>,
        request: impl Fn(&Link) -> Request,
    ) -> Result<T, Error> {
        self.authorised(|link, login| {
            let sign = |call: Call<'_>| Some(self.sign(&login, call));
            request(link).bearer(&login.access_token).signed(sign).send()
        })
        .await
    }

    /// Opens the socket for signalling, and says where.
    pub(crate) async fn socket(self: &Arc<Self>) -> Result<(Socket, &MasterUrl), Error> {
        self.authorised(|link, login| async move {
            let token = &login.access_token;
            let socket = link
                .signed_socket_with_retry("/v1/ws", token, |call| self.sign(&login, call))
                .await?;
            Ok((socket, link.url()))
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
    async fn authorised<'a, T, F>(
        self: &'a Arc<Self>,
        call: impl Fn(&'a Link, SavedLogin) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, LinkError>>,
    {
        let held = self.login.lock().await.clone();
        let mut login = match held {
            Some(login)
                if wall_clock() < login.refresh_at && !self.has_moved_from(&login.master).await =>
            {
                login
            }
            _ => self.renew(None).await?,
        };
        // The first may only take up another program's token, which is over as well, and a copy of
        // the folder may end two more before the master names it.
        let (mut renewals, mut clock_is_set) = (3, false);
        loop {
            // Tokens go only to the URL that gave them.
            let link: &Link = &self.link;
            if *link.url() != login.master {
                login = self.renew(None).await?;
                continue;
            }
            let error = match call(link, login.clone()).await {
                Ok(answer) => {
                    *self.used() = Some(login.login_id);
                    return Ok(answer);
                }
                Err(error) => error,
            };
            match error.code() {
                Some("invalid_token") if renewals > 0 => {
                    renewals -= 1;
                    login = self.renew(Some(login.access_token)).await?;
                }
                Some("signature_expired") if !clock_is_set => {
                    clock_is_set = true;
                    let time = login::deployment(link).await?.time;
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
        let (mut _lock, mut stored) = (None, None);
        if let Some(home) = &self.home {
            _lock = Some(home.lock_login().await?);
            let saved = home.saved_account()?.filter(|saved| saved.continues(&self.saved));
            let saved = saved.ok_or(Error::NotLoggedIn)?;
            if saved.master != *self.link.url() {
                self.follow(home, &saved)?;
            }
            stored = home.saved_login()?;
        }
        let is_foreign = |login: &mut SavedLogin| login.master != *self.link.url();
        held.take_if(is_foreign);
        stored.take_if(is_foreign);
        let stored_id = stored.as_ref().map(|it| it.login_id);
        // The file is older only if it could not be written last time.
        let is_newer = |stored: &SavedLogin| {
            held.as_ref().is_none_or(|held| stored.refresh_at >= held.refresh_at)
        };
        if let Some(stored) = stored.filter(is_newer) {
            *held = Some(stored);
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
            None => {
                // If this worked here and is still the folder's latest, any later login was made
                // from another folder. It is said once, since the answer may be lost.
                let previous = self.used().take().filter(|&used| Some(used) == stored_id);
                login::by_key_after(previous, &self.link, &self.device, &self.saved).await?
            }
        };
        *self.used() = Some(next.login_id);
        *held = Some(next.clone());
        if let Some(home) = &self.home {
            home.save_login(&next)?;
        }
        Ok(next)
    }

    fn used(&self) -> MutexGuard<'_, Option<LoginId>> {
        self.used.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn trust_at(home: Option<Home>, saved: &SavedAccount) -> Trust {
    Trust::new(home, saved.master.to_string(), &saved.email, saved.user_id)
}

/// A failure that is being waited out, in a form that can be read again and again.
#[derive(Clone)]
pub(crate) enum Outage {
    Master(LinkError),
    Files(String),
}

impl From<Error> for Outage {
    fn from(error: Error) -> Self {
        match error {
            Error::Master(error) => Self::Master(error),
            local => Self::Files(local.to_string()),
        }
    }
}

impl From<Outage> for Error {
    fn from(outage: Outage) -> Self {
        match outage {
            Outage::Master(error) => Self::Master(error),
            Outage::Files(cause) => Self::Files(cause),
        }
    }
}

/// How long to wait before trying again, on top of a back-off; `None` if that would be useless.
pub(crate) fn retry_after(error: &Error) -> Option<Duration> {
    match error {
        _ if error.code() == Some(COPIED) => Some(COPY_BACKOFF),
        Error::Master(error) => error.is_temporary().then(|| error.retry_after()),
        Error::NotLoggedIn => None,
        _ => Some(Duration::ZERO),
    }
}
