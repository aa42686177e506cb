//! A real master and a real relay, with one user.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use serde_json::Value;
use wavry_client::{Client, Credentials, Home};
use wavry_link::Link;
use wavry_protocol::api::{
    self, Device, DeviceMessage, Grant, LeaseRequest, Login, Register, Registered, Signal, Tokens,
};
use wavry_protocol::signing::{Call, Proof, Scope};
use wavry_protocol::{NoiseSecret, Secret, SigningKey};

use crate::relays::{Child, our_program, scratch_dir};

const EMAIL: &str = "benchmark@example.com";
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
    link: Link,
    admin_token: Secret,
    password: Secret,
    _processes: [Child; 2],
}

impl Deployment {
    pub(crate) async fn start(
        programs: &Programs,
        master: Placing<'_>,
        relay: Placing<'_>,
    ) -> Result<Self> {
        let (master_dir, relay_dir) = (scratch_dir()?, scratch_dir()?);
        let admin_token_file = master_dir.path().join("admin.token");
        let mut command = Command::new(our_program("wavry-master", &programs.wavry_master)?);
        command
            .args(ANYWHERE)
            .args(["--registration", "open", "--probing", "false", "--data-dir"])
            .arg(master_dir.path());
        for limit in
            ["--auth-per-minute", "--leases-per-minute", "--api-per-minute", "--signed-per-minute"]
        {
            command.args([limit, "100000"]);
        }
        command.args(master.flags);
        let mut master = Child::spawn(&mut command, master.core, master_dir)?;
        let url = format!("http://{}", master.logged("service=api address=")?);
        let admin_token = fs::read_to_string(admin_token_file)
            .context("the master made no admin; is its database empty?")?;
        let (link, admin_token) = (Link::new(url.parse()?)?, Secret::from(admin_token.trim()));

        let enrollment: Value =
            link.post("/v1/admin/enrollments").bearer(&admin_token).send().await?;
        let token_file = relay_dir.path().join("token");
        fs::write(&token_file, enrollment["enroll_token"].as_str().context("no enrolment token")?)?;
        let mut command = Command::new(our_program("wavry-relay", &programs.wavry_relay)?);
        command
            .args(ANYWHERE)
            .args(["--master", &url, "--max-sessions", "10000", "--data-dir"])
            .arg(relay_dir.path());
        let mut relay = Child::spawn(
            command.args(relay.flags).arg("--enroll-token-file").arg(token_file),
            relay.core,
            relay_dir,
        )?;
        relay.logged("view of this relay")?;

        let password = Secret::random();
        let user = Register {
            email: EMAIL.into(),
            username: "benchmark".into(),
            password: password.clone(),
            invite: None,
        };
        link.post("/v1/auth/register").json(&user).send::<Registered>().await?;
        Ok(Self { link, admin_token, password, _processes: [master, relay] })
    }

    /// Logs in a device that lives in `folder`.
    pub(crate) async fn device(&self, folder: &Path) -> Result<Client> {
        let credentials = Credentials::new(EMAIL, self.password.clone());
        Ok(Client::login_and_save(self.link.url(), &credentials, Home::at(folder), "benchmark")
            .await?)
    }

    /// Logs a device in, and gets it a session with itself. Returns both ends' keys too.
    pub(crate) async fn session(&self) -> Result<(Grant, [NoiseSecret; 2])> {
        let key = SigningKey::generate();
        let device = Device {
            signing_key: key.public_key(),
            name: "benchmark".into(),
            noise_key: NoiseSecret::generate().public_key(),
        };
        let (id, device) = (device.id(), Some(device));
        let api::Deployment { deployment_id: deployment, time } =
            self.link.get("/v1/auth/deployment").send().await?;
        let sign =
            |login, call: Call<'_>| Proof::sign(&key, id, Scope { deployment, login }, call, time);
        let login =
            Login { email: EMAIL.into(), password: self.password.clone(), totp_code: None, device };
        let request = self.link.post("/v1/auth/login").json(&login);
        let Tokens { access_token, user_id, login_id, .. } =
            request.signed(|call| Some(sign(None, call))).send().await?;
        let login = Some((user_id, login_id));
        let (keys, mut socket) = (
            [(); 2].map(|()| NoiseSecret::generate()),
            self.link.signed_socket("/v1/ws", &access_token, |call| sign(login, call)).await?,
        );
        let host = keys[1].public_key().to_string();
        socket.send(&DeviceMessage::Host { name: host.clone() }).await?;
        socket.recv::<Signal>().await?;

        let request = self.link.post("/v1/leases").bearer(&access_token).json(&LeaseRequest {
            host,
            session_key: keys[0].public_key(),
            vantage: Default::default(),
            kbps: None,
        });
        let request = request.signed(|call| Some(sign(login, call)));
        let consent = async {
            let Signal::Offer { session_id, .. } = socket.recv().await? else {
                bail!("the master sent the host no offer");
            };
            Ok(socket
                .send(&DeviceMessage::Consent {
                    session_id,
                    session_key: keys[1].public_key(),
                    vantage: Default::default(),
                })
                .await?)
        };
        let (grant, ()) = tokio::try_join!(async { Ok(request.send().await?) }, consent)?;
        Ok((grant, keys))
    }

    pub(crate) async fn admin(&self, route: &str, body: &Value) -> Result<Value> {
        Ok(self
            .link
            .post(&format!("/v1/admin/{route}"))
            .bearer(&self.admin_token)
            .json(body)
            .send()
            .await?)
    }

    pub(crate) async fn lift(&self, ban: &Value) -> Result<()> {
        let id = ban["id"].as_str().context("the ban has no id")?;
        Ok(self
            .link
            .delete(&format!("/v1/admin/bans/{id}"))
            .bearer(&self.admin_token)
            .send()
            .await?)
    }
}
