//! A logged-in device.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use serde::de::DeserializeOwned;
use wavry_link::{Link, MasterUrl, Request};
use wavry_protocol::api::{self, Grant, LeaseRequest, Profile, Registered, Tokens};
use wavry_protocol::{Jti, NoiseKey, NoiseSecret, RelayId, Secret, UserId};

use crate::account::{Account, saved_login};
use crate::signalling::Signalling;
use crate::trust::check_key;
use crate::{Connection, Device, Error, Home, Listener, Options};

/// What a person types to log in.
#[derive(Debug, Clone)]
pub struct Credentials {
    email: String,
    password: Secret,
    totp_code: Option<Secret>,
}

impl Credentials {
    /// An email address and a password.
    pub fn new(email: &str, password: impl Into<Secret>) -> Self {
        Self { email: email.to_owned(), password: password.into(), totp_code: None }
    }

    /// Adds the second factor's code, for when logging in fails with `totp_required`.
    pub fn with_totp_code(self, code: impl Into<Secret>) -> Self {
        Self { totp_code: Some(code.into()), ..self }
    }
}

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

    /// Takes up the login saved in `home`.
    pub fn open(home: Home) -> Result<Self, Error> {
        let (device, login) =
            home.saved_device()?.zip(home.saved_login()?).ok_or(Error::NotLoggedIn)?;
        Ok(Self::new(Account::new(Link::new(login.master.clone())?, device, Some(home), login)))
    }

    /// Ends the login at the master, and removes it from the device's folder.
    pub async fn logout(self) -> Result<(), Error> {
        let link = &self.account.link;
        match self
            .account
            .authorised(|token| link.post("/v1/auth/logout").bearer(&token).send())
            .await
        {
            Ok(()) | Err(Error::NotLoggedIn) => {
                self.account.home.as_ref().map_or(Ok(()), Home::forget_login)
            }
            Err(error) => Err(error),
        }
    }

    /// The same login, with `options` for the sessions that it connects or hosts from now on.
    pub fn with_options(self, options: Options) -> Self {
        Self { options, ..self }
    }

    /// This device.
    pub fn device(&self) -> &Device {
        &self.account.device
    }

    /// The master that it is logged in at.
    pub fn master(&self) -> &MasterUrl {
        self.account.link.url()
    }

    /// The account.
    pub async fn profile(&self) -> Result<Profile, Error> {
        self.account.authorised(|token| self.account.link.get("/v1/me").bearer(&token).send()).await
    }

    /// Calls any of the master's routes as this login. `request` may be asked for twice.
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
        let grant = self.request_lease(name, session_key.public_key()).await?;
        let route = signalling.route(grant.session_id, grant.role);
        Connection::open(self.account.clone(), route, grant, session_key, &self.options, None).await
    }

    /// Offers this device as a host called `name`, until the listener is dropped.
    pub async fn host(&self, name: &str) -> Result<Listener, Error> {
        self.check_approval().await?;
        Listener::open(self.account.clone(), name, self.options.clone()).await
    }

    /// Asks for a session with the host called `name`, to be driven as a
    /// [`Session`](crate::session::Session). [`Client::connect`] does all of that for you.
    pub async fn request_lease(&self, name: &str, session_key: NoiseKey) -> Result<Grant, Error> {
        let ring = self.account.ring_for_host(name).await?;
        let request = LeaseRequest {
            host: name.to_owned(),
            session_key,
            vantage: self.account.vantage().clone(),
        };
        let grant: Grant = self.call(|link| link.post("/v1/leases").json(&request)).await?;
        check_key(&ring.ok_or(crate::Distrust::UnknownKey)?, &grant.peer)?;
        Ok(grant)
    }

    /// Renews the lease of a [`Session`](crate::session::Session) that asks for it.
    pub async fn renew_lease(&self, jti: Jti) -> Result<Grant, Error> {
        crate::driver::renew(&self.account, jti, None).await
    }

    /// As [`Client::renew_lease`], for a session that wants to leave its relay.
    pub async fn move_lease(&self, jti: Jti, from: RelayId) -> Result<Grant, Error> {
        crate::driver::renew(&self.account, jti, Some(from)).await
    }

    /// Says where this device is, such as `eu-west`. The master prefers relays in that region,
    /// until the device has measured round trips to go by.
    pub fn set_region(&self, region: &str) {
        self.account.vantage().region = Some(region.to_owned());
    }

    /// The admins' warnings to this account from the last 30 days, newest first.
    pub async fn notices(&self) -> Result<Vec<api::Notice>, Error> {
        let request = |token| self.account.link.get("/v1/me/notices").bearer(&token).send();
        self.account.authorised(request).await.map(|api::Notices { notices }| notices)
    }

    async fn login_with(
        master: &MasterUrl,
        credentials: &Credentials,
        device: Device,
        home: Option<Home>,
    ) -> Result<Self, Error> {
        let link = Link::new(master.clone())?;
        let Credentials { email, password, totp_code } = credentials.clone();
        let introduction = api::Device {
            name: device.name.clone(),
            noise_key: device.noise_secret.public_key(),
            signing_key: device.signing_key.public_key(),
        };
        let request =
            api::Login { email: email.clone(), password, totp_code, device: Some(introduction) };
        let tokens: Tokens = link.post("/v1/auth/login").json(&request).send().await?;
        let login = saved_login(&link, email, tokens);
        if let Some(home) = &home {
            let _lock = home.lock()?;
            home.save_login(&login)?;
        }
        let client = Self::new(Account::new(link, device, home, login));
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
