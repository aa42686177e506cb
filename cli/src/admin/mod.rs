//! `wavry admin`: every admin's route as a command. `catalogue` lists them.

mod api;
mod catalogue;
mod grammar;
mod login;
mod output;
mod parser;
mod session;
mod values;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{ArgMatches, Args, FromArgMatches};
use serde_json::{Value, json};
use wavry_link::MasterUrl;

use self::api::Api;
use self::catalogue::COMMANDS;
use self::grammar::{Action, Command};

#[derive(Args)]
struct Global {
    /// The master's URL
    #[arg(long, global = true, value_name = "URL", env = "WAVRY_MASTER")]
    #[arg(default_value = "http://127.0.0.1:7443", help_heading = "Every command")]
    master: MasterUrl,
    /// A file that holds your token [default: admin.token in the master's default data folder]
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        env = "WAVRY_TOKEN_FILE",
        hide_env_values = true
    )]
    #[arg(help_heading = "Every command")]
    token_file: Option<PathBuf>,
    /// Print JSON
    #[arg(long, global = true, help_heading = "Every command")]
    json: bool,
}

/// What follows `wavry admin`.
pub(crate) struct Options(ArgMatches);

impl FromArgMatches for Options {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self(matches.clone()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0.clone_from(matches);
        Ok(())
    }
}

impl Args for Options {
    fn augment_args(command: clap::Command) -> clap::Command {
        parser::declare(Global::augment_args(command))
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

pub(crate) async fn run(Options(matches): Options) -> Result<()> {
    let (command, matches) = parser::chosen(&matches).context("there is no such command")?;
    let Global { master, token_file, json } = Global::from_arg_matches(matches)?;
    let answer = match command.action {
        Action::Describe => describe(),
        _ => perform(&mut Api::new(master, token_file)?, command, matches).await?,
    };
    let text = match json {
        true => output::json(&answer),
        false => output::text(&answer, command.columns),
    };
    crate::terminal::print(&text)
}

async fn perform(api: &mut Api, command: &Command, matches: &ArgMatches) -> Result<Value> {
    let fields = values::gather(api, command, matches).await?;
    let route = command.route;
    match command.action {
        Action::Call | Action::Describe => api.call(route, fields).await,
        Action::List => api.list(route, fields, matches.get_one("limit").copied()).await,
        Action::WithCode => login::with_code(api, route, fields).await,
        Action::LogIn => login::log_in(api, route).await,
        Action::LogOut => login::log_out(api, route).await,
        Action::EnableCode => login::enable_code(api, route).await,
    }
}

fn describe() -> Value {
    let calls = COMMANDS.iter().filter(|command| command.action != Action::Describe);
    let row = |command: &Command| json!({ "command": command.words, "route": command.route, "fields": command.fields() });
    json!({ "items": calls.map(row).collect::<Vec<_>>() })
}
