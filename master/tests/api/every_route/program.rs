//! The `wavry-master` program, logging all that it can to a file.

use std::fs::{self, File};
use std::path::PathBuf;

use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, Command};
use wavry_master::Settings;

use crate::world::*;

pub(super) struct Program {
    child: Child,
    log: PathBuf,
    pub(super) url: String,
}

impl Program {
    /// Runs it on the folder and the database of `settings`.
    pub(super) async fn start(settings: &Settings) -> Self {
        let couriers = &settings.couriers;
        let token_file =
            couriers.sms_webhook_token_file.as_ref().map(|it| it.display().to_string());
        let sending = [
            ("WAVRY_SMTP_URL", &couriers.smtp_url),
            ("WAVRY_MAIL_FROM", &couriers.mail_from),
            ("WAVRY_SMS_WEBHOOK_URL", &couriers.sms_webhook_url),
            ("WAVRY_SMS_WEBHOOK_TOKEN_FILE", &token_file),
        ];
        let folder = settings.data_dir.as_ref().unwrap();
        let log = folder.join("log");
        let child = Command::new(env!("CARGO_BIN_EXE_wavry-master"))
            .env_clear()
            .envs(settings.database_url.iter().map(|url| ("WAVRY_DATABASE_URL", url.expose())))
            .envs(sending.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?))))
            .args(["--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"])
            .args(["--probing", "false", "--signatures", "warn"])
            .args(["--log-level", "trace", "--auth-per-minute", "1000", "--data-dir"])
            .arg(folder)
            .stderr(File::create(&log).unwrap())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let mut program = Self { child, log, url: String::new() };
        let line = program.logs("service=api").await;
        let address = line.split(' ').find_map(|field| field.strip_prefix("address=")).unwrap();
        program.url = format!("http://{address}");
        program
    }

    /// Waits for a whole line that holds `words`.
    pub(super) async fn logs(&self, words: &str) -> String {
        let find = || {
            let log = fs::read_to_string(&self.log).unwrap();
            let mut lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
            lines.find(|line| line.contains(words)).map(str::to_owned)
        };
        until(true, async || find().is_some()).await;
        find().unwrap()
    }

    /// Stops it, and returns its log.
    pub(super) async fn stop(mut self) -> String {
        let pid = Pid::from_raw(self.child.id().unwrap().cast_signed()).unwrap();
        kill_process(pid, Signal::TERM).unwrap();
        assert!(self.child.wait().await.unwrap().success());
        fs::read_to_string(self.log).unwrap()
    }
}
