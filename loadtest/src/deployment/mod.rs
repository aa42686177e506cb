//! A real master and a real relay, with one user.

mod device;
mod master;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail};
use wavry_client::{Client, Credentials, Home};
use wavry_protocol::NoiseSecret;
use wavry_protocol::api::{DeviceMessage, Grant, Signal};

pub(crate) use self::device::Device;
pub(crate) use self::master::Master;
use crate::relays::{Child, our_program, scratch_dir};

const USER: &str = "benchmark";
const ANYWHERE: [&str; 4] = ["--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"];

#[derive(clap::Args)]
pub(crate) struct Programs {
    /// The master [default: beside this program, else on PATH]
    #[arg(long, value_name = "PATH")]
    wavry_master: Option<PathBuf>,
    /// The relay [default: beside this program, else on PATH]
    #[arg(long, value_name = "PATH")]
    wavry_relay: Option<PathBuf>,
}

/// How to run one of the two.
#[derive(Default)]
pub(crate) struct Placing<'a> {
    pub(crate) core: Option<usize>,
    pub(crate) flags: Vec<&'a str>,
}

pub(crate) struct Deployment {
    pub(crate) master: Master,
    _relay: Child,
}

impl Deployment {
    pub(crate) async fn start(
        programs: &Programs,
        master: Placing<'_>,
        relay: Placing<'_>,
    ) -> Result<Self> {
        let (master, dir) = (Master::start(&programs.wavry_master, master)?, scratch_dir()?);
        let token_file = dir.path().join("token");
        fs::write(&token_file, master.enroll_token().await?.expose())?;
        let mut command = Command::new(our_program("wavry-relay", &programs.wavry_relay)?);
        command.args(ANYWHERE).args(["--master", &master.link.url().to_string()]);
        command.args(["--max-sessions", "10000", "--data-dir"]).arg(dir.path());
        command.args(relay.flags).arg("--enroll-token-file").arg(token_file);
        let mut relay = Child::spawn(&mut command, relay.core, dir)?;
        relay.logged("view of this relay")?;
        master.register(USER).await?;
        Ok(Self { master, _relay: relay })
    }

    /// Logs in a device that lives in `folder`.
    pub(crate) async fn device(&self, folder: &Path) -> Result<Client> {
        let credentials = Credentials::new(&master::email(USER), self.master.password.clone());
        Ok(Client::login_and_save(self.master.link.url(), &credentials, Home::at(folder), USER)
            .await?)
    }

    /// Logs a device in, and gets it a session with itself. Returns both ends' keys too.
    pub(crate) async fn session(&self) -> Result<(Grant, [NoiseSecret; 2])> {
        let device = Device::log_in(&self.master, USER).await?;
        let keys = [(); 2].map(|()| NoiseSecret::generate());
        let [client_key, session_key] = keys.each_ref().map(NoiseSecret::public_key);
        let mut socket = device.host(&session_key.to_string()).await?;
        let consent = async {
            let Signal::Offer { session_id, .. } = socket.recv().await? else {
                bail!("the master sent the host no offer");
            };
            let vantage = Default::default();
            Ok(socket.send(&DeviceMessage::Consent { session_id, session_key, vantage }).await?)
        };
        let (grant, ()) = tokio::try_join!(
            device.ask(&self.master.link, session_key.to_string(), client_key),
            consent
        )?;
        Ok((grant, keys))
    }
}
