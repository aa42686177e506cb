//! Accounts whose devices run the client library, and entries made by hand.

use std::fs;

use tokio::sync::mpsc;
use wavry_client::{Client, Credentials, Distrust, Error, Home, Listener};
use wavry_protocol::api::{DeviceKeys, Login, RingChange, RingEntry, RingUpdate};
use wavry_protocol::ring::{Digest, Ring};
use wavry_protocol::{NoiseSecret, Timestamp};

use crate::world::*;

impl World {
    /// Logs in, as `user`, the device in the folder `name`. The user is made if need be.
    pub(crate) async fn install(&self, user: &str, name: &str) -> Client {
        let _ = self.register(user, None).await;
        let credentials = Credentials::new(&format!("{user}@example.com"), PASSWORD);
        Client::login_and_save(self.link.url(), &credentials, self.home(name), name).await.unwrap()
    }

    /// Devices of `user`, of which the first has approved the rest.
    pub(crate) async fn circle<const N: usize>(&self, user: &str, names: [&str; N]) -> [Client; N] {
        let mut devices = Vec::new();
        for name in names {
            devices.push(self.install(user, name).await);
            devices[0].approve_device(devices.last().unwrap().device().id()).await.unwrap();
        }
        devices.try_into().ok().unwrap()
    }

    pub(crate) fn home(&self, name: &str) -> Home {
        Home::at(self.folder.path().join("homes").join(name))
    }

    /// What the device in the folder `name` has verified.
    pub(crate) fn pinned(&self, name: &str) -> String {
        fs::read_to_string(self.home(name).path().join("trust.json")).unwrap()
    }
}

/// A host that turns every offer down, so that a test sees how far each one got.
pub(crate) struct Doorman {
    refused: mpsc::UnboundedReceiver<Error>,
    task: tokio::task::JoinHandle<()>,
}

impl Doorman {
    pub(crate) async fn start(host: &Client, name: &str) -> Self {
        let (mut listener, (sender, refused)): (Listener, _) =
            (host.host(name).await.unwrap(), mpsc::unbounded_channel());
        let task = tokio::spawn(async move {
            loop {
                let _ =
                    tokio::time::timeout(MINUTE / 3000, listener.offer()).await.map(Result::unwrap);
                listener.take_refused().into_iter().for_each(|(_, error)| _ = sender.send(error));
            }
        });
        Self { refused, task }
    }

    /// Why it last distrusted a client.
    pub(crate) async fn reason(&mut self) -> Distrust {
        distrust(Err::<(), _>(self.refused.recv().await.unwrap()))
    }
}

impl Drop for Doorman {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// The offer passed the host's checks, and only the [`Doorman`] stopped it.
pub(crate) const ADMITTED: &str = "host_refused";

/// The code with which asking for `host` fails.
pub(crate) async fn knock(client: &Client, host: &str) -> String {
    let error = ask(client, host).await.unwrap_err();
    error.code().map_or_else(|| format!("{error:?}"), str::to_owned)
}

pub(crate) async fn ask(client: &Client, host: &str) -> Result<(), Error> {
    client.request_lease(host, NoiseSecret::generate().public_key()).await.map(drop)
}

#[track_caller]
pub(crate) fn distrust<T>(outcome: Result<T, Error>) -> Distrust {
    match outcome.map(drop) {
        Err(Error::Distrust(distrust)) => distrust,
        other => panic!("{other:?}"),
    }
}

pub(crate) fn keys_of(login: &Login) -> DeviceKeys {
    let device = login.device.as_ref().unwrap();
    DeviceKeys { signing_key: device.signing_key, noise_key: device.noise_key }
}

/// An entry after `ring`, by the device that `login` names.
pub(crate) fn update(ring: Option<&Ring>, login: &Login, change: RingChange) -> RingUpdate {
    let (vault, author) = ("sealed".to_owned(), (keys_of(login).id(), &device_key()));
    let at = Timestamp::from_millis(0);
    RingUpdate {
        entry: RingEntry::sign(ring.map(Ring::head), change, Digest::of(&vault), at, author),
        vault,
    }
}
