//! A real master and a real relay, with one user.

mod device;
mod launch;
mod master;
mod mock_relay;
mod relay;

use std::path::{Path, PathBuf};

use anyhow::Result;
use wavry_client::{Client, Home};

pub(crate) use self::device::Device;
pub(crate) use self::launch::Launch;
pub(crate) use self::master::Master;
pub(crate) use self::mock_relay::MockRelay;
pub(crate) use self::relay::Relay;

pub(crate) const USER: &str = "benchmark";

#[derive(clap::Args)]
pub(crate) struct Programs {
    /// The master [default: beside this program, else on PATH]
    #[arg(long, value_name = "PATH")]
    pub(crate) wavry_master: Option<PathBuf>,
    /// The relay [default: beside this program, else on PATH]
    #[arg(long, value_name = "PATH")]
    pub(crate) wavry_relay: Option<PathBuf>,
}

pub(crate) struct Deployment {
    pub(crate) master: Master,
    pub(crate) relay: Relay,
}

impl Deployment {
    pub(crate) async fn start(
        programs: &Programs,
        master: Launch<'_>,
        relay: Launch<'_>,
    ) -> Result<Self> {
        let master = Master::start(&programs.wavry_master, master)?;
        let relay = Relay::start(&programs.wavry_relay, &master, relay).await?;
        master.register(USER).await?;
        Ok(Self { master, relay })
    }

    /// Logs in a device that lives in `folder`.
    pub(crate) async fn device(&self, folder: &Path) -> Result<Client> {
        let (url, credentials) = (self.master.link.url(), self.master.credentials(USER));
        Ok(Client::login_and_save(url, &credentials, Home::at(folder), USER).await?)
    }
}
