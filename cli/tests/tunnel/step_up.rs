//! Commands that meet `step_up_required`, with and without a terminal.

use std::io::Write;
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::Value;

use crate::output::terminal;
use crate::process::{Lines, Process};
use crate::programs::{echoes, udp_echo, udp_source};
use crate::site::Site;

impl Site {
    /// Runs a command to its end. Standard output if it succeeds, and standard error if it fails.
    pub(crate) async fn script(
        &self,
        device: &str,
        line: &str,
        input: &str,
    ) -> Result<String, String> {
        let (reader, mut writer) = std::io::pipe().unwrap();
        writer.write_all(input.as_bytes()).unwrap();
        drop(writer);
        let mut command = self.command(device, line);
        let output = tokio::task::spawn_blocking(move || command.stdin(reader).output().unwrap());
        let (output, text) =
            (crate::soon(output).await.unwrap(), |bytes| String::from_utf8(bytes).unwrap());
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    /// Gives the account an authenticator, and returns its recovery codes, each as a line.
    async fn add_totp(&self) -> Vec<String> {
        let made = self
            .script("desk", "account totp setup --password-stdin --json", "correct horse\n")
            .await;
        let made: Value = serde_json::from_str(&made.unwrap()).unwrap();
        let totp = totp_rs::Totp::from_url(made["otpauth_url"].as_str().unwrap()).unwrap();
        let code = totp.generate(wavry_service::wall_clock().as_millis() as u64 / 1000).to_string();
        let text =
            self.script("desk", "account totp enable --password-stdin", &code).await.unwrap();
        assert!(text.contains("wavry account codes-saved"), "{text}");
        text.lines()
            .filter(|line| line.starts_with("    "))
            .map(|code| format!("{code}\n"))
            .collect()
    }

    /// Starts a command on a terminal. Returns it, the keyboard and the screen.
    pub(crate) fn attend(&self, device: &str, line: &str) -> (Process, std::fs::File, Lines) {
        let ((outer, inner), mut command) = (terminal(200), self.command(device, line));
        command.stdin(inner.try_clone().unwrap()).stderr(inner).stdout(Stdio::piped());
        (Process::spawn(&mut command), outer.try_clone().unwrap(), Lines::gather(outer, b':'))
    }
}

#[tokio::test]
async fn without_a_terminal_a_command_says_how_to_step_up() {
    let site = Site::with(|s| (s.soft_kbps, s.hard_kbps) = (1000, 1000)).await;
    let (codes, _host) = (site.add_totp().await, site.host("--udp 9 --relay-only").await);
    site.connect("--udp 0:9").fails_only_with("run `wavry account step-up`").await;
    site.script("laptop", "account codes-saved --password-stdin", &codes[0]).await.unwrap();
    site.connect("--udp 0:9").ports::<1>().await;
    site.connect("--udp 0:9 --mbps 3").fails_only_with("1 to 2000 kbit/s").await;
    site.connect("--udp 0:9 --mbps 2").fails_only_with("step_up_required").await;
    site.script("laptop", "account step-up --password-stdin", &codes[0]).await.unwrap();
    site.connect("--udp 0:9 --mbps 2").ports::<1>().await;
}

#[tokio::test]
async fn on_a_terminal_a_command_asks_for_the_code_and_carries_on() {
    let site = Site::with(|s| s.limits.auth_per_minute = 100).await;
    let (spare, other) = (site.log_in("ada", "spare").await, site.log_in("ada", "other").await);
    site.client("desk").approve_device(other.device().id()).await.unwrap();
    site.guest("bob").await;
    site.client("bob").check_approval().await.unwrap();
    spare.check_approval().await.unwrap_err();
    let (codes, _host, id) =
        (site.add_totp().await, site.host("--udp 9").await, spare.device().id());

    let (mut waiting, _keyboard, screen) = site.attend("laptop", "connect desk --udp 0:9");
    screen.line_with("Enter the authenticator's code").await;
    waiting.stop(Signal::TERM).await;
    for (code, (device, line, result)) in codes.iter().zip([
        ("desk", format!("device approve {id}"), "Approved"),
        ("laptop", "connect desk --udp 0:9".into(), "UDP 127.0.0.1:"),
        ("spare", "share desk bob".into(), "bob can now reach"),
        ("other", format!("device remove {id}"), "Removed"),
    ]) {
        let (process, mut keyboard, screen) = site.attend(device, &line);
        screen.line_with("Enter the authenticator's code").await;
        keyboard.write_all(format!("a typo\n{code}").as_bytes()).unwrap();
        process.prints(result).await;
    }
}

#[tokio::test]
async fn a_running_tunnel_is_never_asked_and_one_that_must_reconnect_waits_for_a_step_up() {
    let site = Site::start().await;
    let echo = udp_echo("127.0.0.1", 0).await;
    let (local, mut host, mut client) = site.tunnel("udp", echo).await;
    let (attended, mut keyboard, screen) =
        site.attend("desk", &format!("connect desk --udp 0:{echo}"));
    attended.prints("UDP 127.0.0.1:").await;
    let codes = site.add_totp().await;
    echoes(&udp_source(local).await, b"still there").await;
    host.stop(Signal::TERM).await;
    let _host = site.host(&format!("--udp {echo}")).await;
    client.says("run `wavry account step-up`").await;
    site.script("laptop", "account step-up --password-stdin", &codes[0]).await.unwrap();
    client.event("connected").await;

    screen.line_with("Enter the authenticator's code").await;
    keyboard.write_all(codes[1].as_bytes()).unwrap();
    let port = attended.prints("UDP 127.0.0.1:").await;
    let port = port.split(':').nth(1).unwrap().split(' ').next().unwrap();
    echoes(&udp_source(port.parse().unwrap()).await, b"back again").await;
}
