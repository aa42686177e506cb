//! A logged-in device.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use serde::de::DeserializeOwned;
use wavry_link::{Link, MasterUrl, Request};
use wavry_protocol::api::{self, Grant, LeaseRequest, Profile, Registered, WithFallbacks};
use wavry_protocol::{Jti, NoiseKey, NoiseSecret, RelayId, Secret, UserId};

use crate::account::{Account, check_key};
use crate::home::SavedAccount;
use crate::signalling::Signalling;
use crate::{Connection, Credentials, Device, Error, Home, Listener, Options, login};

/// A device's login at a master. Clones share it. It needs a tokio runtime.
#[derive(Clone)]
pub struct Client {
    pub(crate) account: Arc<Account>,
    /// The socket that outgoing connections share, while there are any.
    signalling: Arc<Mutex<Weak<Signalling>>>,
    options: Options,
}

impl Client {
    /// Makes an account.
    pub async fn register(
        master: &MasterUrl,
        credentials: &Credentials,
        username: &str,
        invite: Option<Secret>,
    ) -> Result<UserId, Error> {
        let Credentials { email, password, .. } = credentials.clone();
        let request = api::Register { email, username: username.to_owned(), password, invite };
        let Registered { user_id } =
            Link::new(master.clone())?.post("/v1/auth/register").json(&request).send().await?;
        Ok(user_id)
    }

    /// Logs `device` in, keeping the login in memory only.
    pub async fn login(
        master: &MasterUrl,
        credentials: &Credentials,
        device: Device,
    ) -> Result<Self, Error> {
        Self::login_with(master, credentials, device, None).await
    }

    /// Logs in the device that lives in `home`, and saves the login there for [`Client::open`].
    /// If there is no device yet, makes one called `device_name`.
    pub async fn login_and_save(
        master: &MasterUrl,
        credentials: &Credentials,
        home: Home,
        device_name: &str,
    ) -> Result<Self, Error> {
        Self::login_with(master, credentials, home.device(device_name)?, Some(home)).await
    }

    /// Logs the device in `home` in anew, by its key. [`Error::NotLoggedIn`] means that it needs
    /// the password.
    pub async fn login_with_key(home: Home) -> Result<Self, Error> {
        let _lock = home.lock_login().await?;
        let (device, saved) = home.identity()?;
        let link = Link::new(saved.master.clone())?;
        let login = login::by_key(&link, &device, &saved).await?;
        home.save_login(&login)?;
        Ok(Self::new(Account::new(link, device, Some(home), saved, Some(login))))
    }

    /// As [`Client::login_with_key`], at a master that may have moved to `master`. Programs that
    /// use `home` follow it there.
    ///
    /// A new URL must have the old one's pin. Otherwise nothing is sent to it, and the error is
    /// [`Error::NotLoggedIn`].
    pub async fn login_with_key_at(master: &MasterUrl, home: Home) -> Result<Self, Error> {
        let _lock = home.lock_login().await?;
        let (device, saved) = home.identity()?;
        let has_moved = saved.master != *master;
        if has_moved && (master.pin().is_none() || master.pin() != saved.master.pin()) {
            return Err(Error::NotLoggedIn);
        }
        let (link, saved) =
            (Link::new(master.clone())?, SavedAccount { master: master.clone(), ..saved });
        let login = login::by_key(&link, &device, &saved).await?;
        if has_moved {
            home.save_account(&saved)?;
        }
        home.save_login(&login)?;
        Self::open(home)
    }

    /// Takes up the login saved in `home`. Whenever that is over or lost, the device logs in again
    /// by its key, if it may.
    pub fn open(home: Home) -> Result<Self, Error> {
        let ((device, saved), login) = (home.identity()?, home.saved_login()?);
        let link = Link::new(saved.master.clone())?;
        Ok(Self::new(Account::new(link, device, Some(home), saved, login)))
    }

    /// Ends the login at the master, and removes it from the device's folder. The next login
    /// needs the password.
    pub async fn logout(self) -> Result<(), Error> {
        match self.call(|link| link.post("/v1/auth/logout")).await {
            Ok(()) | Err(Error::NotLoggedIn) => {}
            Err(error) if error.code() == Some("device_revoked") => {}
            Err(error) => return Err(error),
        }
        if let Some(home) = &self.account.home {
            let _lock = home.lock_login().await?;
            // The folder may have been logged in to another account since.
            if let Some(saved) =
                home.saved_account()?.filter(|it| it.continues(&self.account.saved))
            {
                home.save_account(&SavedAccount { logged_out: true, ..saved })?;
            }
        }
        Ok(())
    }

    /// The same login, with `options` for the sessions that it connects or hosts from now on.
    pub fn with_options(self, options: Options) -> Self {
        Self { options, ..self }
    }

    /// This device.
    pub fn device(&self) -> &Device {
        &self.account.device
    }

    /// Its account's id, without asking the master.
    pub fn user_id(&self) -> UserId {
        self.account.saved.user_id
    }

    /// The master that it is logged in at.
    pub fn master(&self) -> &MasterUrl {
        self.account.link.url()
    }

    /// The account.
    pub async fn profile(&self) -> Result<Profile, Error> {
        self.call(|link| link.get("/v1/me")).await
    }

    /// Calls any of the master's routes as this login, signed if need be. `request` may be asked
    /// for again.
    pub async fn call<T: DeserializeOwned>(
        &self,
        request: impl Fn(&Link) -> Request,
    ) -> Result<T, Error> {
        self.account.call(request).await
    }

    /// Opens a session with the host called `name`. It returns once both ends have the keys.
    pub async fn connect(&self, name: &str) -> Result<Connection, Error> {
        let signalling = self.signalling();
        let session_key = NoiseSecret::generate();
        let grant = self.lease(name, session_key.public_key()).await?;
        let route = signalling.route(grant.inner.session_id, grant.inner.role);
        Connection::open(self.account.clone(), route, grant, session_key, &self.options, None).await
    }

    /// Opens and closes the WebSocket on which hosts and sessions hear from the master.
    pub async fn check_signalling(&self) -> Result<(), Error> {
        self.account.socket().await.map(drop)
    }

    /// Offers this device as a host called `name`, until the listener is dropped.
    pub async fn host(&self, name: &str) -> Result<Listener, Error> {
        self.check_approval().await?;
        Listener::open(self.account.clone(), name, self.options.clone()).await
    }

    /// Asks for a session with the host called `name`, to be driven as a
    /// [`Session`](crate::session::Session). [`Client::connect`] does all of that for you.
    pub async fn request_lease(&self, name: &str, session_key: NoiseKey) -> Result<Grant, Error> {
        self.lease(name, session_key).await.map(|grant| grant.inner)
    }

    async fn lease(
        &self,
        name: &str,
        session_key: NoiseKey,
    ) -> Result<WithFallbacks<Grant>, Error> {
        let ring = self.account.ring_for_host(name).await?;
        let request = LeaseRequest {
            host: name.to_owned(),
            session_key,
            vantage: self.account.vantage().clone(),
            kbps: self.options.kbps,
        };
        let tcp = if self.account.needs_tcp() { "&tcp=true" } else { "" };
        let path = format!("/v1/leases?relay_only={}{tcp}", self.options.relay_only);
        let grant: WithFallbacks<Grant> = self.call(|link| link.post(&path).json(&request)).await?;
        check_key(&ring.ok_or(crate::Distrust::UnknownKey)?, &grant.inner.peer)?;
        Ok(grant)
    }

    /// Renews the lease of a [`Session`](crate::session::Session) that asks for it.
    pub async fn renew_lease(&self, jti: Jti) -> Result<Grant, Error> {
        crate::driver::renew(&self.account, jti, None, false).await.map(|grant| grant.inner)
    }

    /// As [`Client::renew_lease`], for a session that wants to leave its relay.
    pub async fn move_lease(&self, jti: Jti, from: RelayId) -> Result<Grant, Error> {
        crate::driver::renew(&self.account, jti, Some(from), false).await.map(|grant| grant.inner)
    }

    /// Says where this device is, such as `eu-west`. The master prefers relays in that region,
    /// until the device has measured round trips to go by.
    pub fn set_region(&self, region: &str) {
        self.account.vantage().region = Some(region.to_owned());
    }

    /// The admins' warnings to this account from the last 30 days, newest first.
    pub async fn notices(&self) -> Result<Vec<api::Notice>, Error> {
        self.call(|link| link.get("/v1/me/notices")).await.map(|api::Notices { notices }| notices)
    }

    /// Some balancers refuse a DELETE that has a body, and the first masters know no other way.
    pub(crate) async fn post_or_delete(
        &self,
        [post, delete]: [&str; 2],
        body: &impl serde::Serialize,
    ) -> Result<(), Error> {
        match self.call(|link| link.post(post).json(body)).await {
            Err(error) if error.code() == Some("not_found") => {}
            // Those masters limit calls to unknown routes by address.
            Err(error) if error.code() == Some("rate_limited") => {
                return self.call(|link| link.delete(delete).json(body)).await.or(Err(error));
            }
            outcome => return outcome,
        }
        self.call(|link| link.delete(delete).json(body)).await
    }

    async fn login_with(
        master: &MasterUrl,
        credentials: &Credentials,
        device: Device,
        home: Option<Home>,
    ) -> Result<Self, Error> {
        let link = Link::new(master.clone())?;
        // Held throughout, since the earlier login ends and a program that uses it will look here.
        let lock = match &home {
            Some(home) => Some(home.lock_login().await?),
            None => None,
        };
        let (saved, login) = login::by_password(&link, &device, credentials.clone()).await?;
        if let Some(home) = &home {
            home.save_account(&saved)?;
            home.save_login(&login)?;
        }
        drop(lock);
        let client = Self::new(Account::new(link, device, home, saved, Some(login)));
        // The sooner the ring is pinned, the better. Whatever is amiss shows when it is needed.
        let _ = client.check_approval().await;
        Ok(client)
    }

    fn new(account: Arc<Account>) -> Self {
        Self { account, signalling: Arc::default(), options: Options::default() }
    }

    fn signalling(&self) -> Arc<Signalling> {
        let mut shared = self.signalling.lock().unwrap_or_else(PoisonError::into_inner);
        shared.upgrade().unwrap_or_else(|| {
            let signalling = Signalling::start(self.account.clone(), None);
            *shared = Arc::downgrade(&signalling);
            signalling
        })
    }
}
