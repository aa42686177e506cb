//! The `wavry-relay` command.

use std::process::ExitCode;

use anyhow::Result;
use clap::{Arg, ArgAction, Command};
use wavry_relay::{Identity, Relay, Settings};
use wavry_service::logging;
use wavry_service::settings::Source;
use wavry_service::signals::{Signal, Signals};

fn main() -> ExitCode {
    wavry_service::exit_code(run())
}

fn run() -> Result<()> {
    let json = Arg::new("json").long("json").action(ArgAction::SetTrue).help("Print JSON");
    let command = Command::new("wavry-relay")
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .after_help(
            "SIGHUP reloads the settings, SIGTERM drains and then stops, and SIGINT stops at once.",
        )
        .subcommand(
            Command::new("identity")
                .about("Print the relay's public keys, making them if need be")
                .arg(&json),
        )
        .subcommand(Command::new("check").about("Check the settings and exit").arg(&json));
    let source = Source::<Settings>::new(command, std::env::args_os());
    let (settings, matches) = source.load()?;
    match matches.subcommand() {
        Some(("identity", matches)) => {
            let identity = Identity::open(&settings.data_dir()?)?;
            let (relay_id, noise_key) = (identity.relay_id(), identity.noise_key());
            match matches.get_flag("json") {
                true => println!(
                    "{}",
                    serde_json::json!({ "relay_id": relay_id, "noise_key": noise_key })
                ),
                false => println!("relay_id   {relay_id}\nnoise_key  {noise_key}"),
            }
            Ok(())
        }
        Some((_, matches)) => {
            settings.check()?;
            println!(
                "{}",
                if matches.get_flag("json") { r#"{"ok":true}"# } else { "The settings are good." }
            );
            Ok(())
        }
        None => {
            logging::init(settings.log_level);
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let outcome = runtime.block_on(serve(settings, &source));
            // A name lookup that hangs must not hold up the exit.
            runtime.shutdown_background();
            outcome
        }
    }
}

async fn serve(settings: Settings, source: &Source<Settings>) -> Result<()> {
    let mut signals = Signals::install()?;
    let mut relay = Relay::start(settings).await?;
    loop {
        let signal = tokio::select! {
            signal = signals.next() => signal,
            failure = relay.failure() => return Err(failure),
        };
        match signal {
            Signal::Reload => drop(relay.reload(source.load().map(|(settings, _)| settings))),
            Signal::Interrupt => break,
            Signal::Terminate => {
                tokio::select! {
                    () = relay.drain() => break,
                    () = signals.stop_requested() => break,
                }
            }
        }
    }
    relay.stop().await;
    Ok(())
}
