//! The `wavry` command.

mod account;
mod admin;
#[cfg(feature = "server")]
mod demo;
mod device;
mod doctor;
mod explain;
mod login;
mod manage;
#[cfg(not(feature = "server"))]
mod no_server;
mod passphrase;
mod prompt;
mod recover;
mod ring_name;
mod share;
mod step_up;
mod terminal;
mod tunnel;
#[cfg(feature = "server")]
mod up;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};
use wavry_service::reference::Reference;

#[cfg(not(feature = "server"))]
use self::no_server::{demo, up};

/// Stream between two devices through a relay that can read none of it.
#[derive(Parser)]
#[command(name = "wavry", version)]
enum Command {
    /// Stream through a throwaway master and relay on this machine, and try their guards
    #[cfg_attr(not(feature = "server"), command(about = no_server::ABOUT))]
    Demo(demo::Options),
    /// Run a master and one trusted relay, with lasting state
    #[cfg_attr(not(feature = "server"), command(about = no_server::ABOUT))]
    #[command(disable_help_flag = true)]
    Up {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        settings: Vec<OsString>,
    },
    /// Make an account at a master
    Register(account::Register),
    /// Log this device in
    Login(account::Login),
    /// End this device's login
    Logout,
    /// List, approve and remove the account's devices
    Device(device::Options),
    /// Get the account back on this device, when no approved one is left
    Recover(recover::Options),
    /// Offer ports of this machine to your other devices
    Host(tunnel::Host),
    /// Open a host's ports on this machine
    Connect(tunnel::Connect),
    /// List the hosts that you can reach
    Hosts {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Let another user reach one of your hosts, end that, or list what you share
    Share(share::Options),
    /// Show the admins' warnings about relays that you have used
    Notices {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Manage the account: password, second factor, logins, history, export and deletion
    Account(manage::Options),
    /// Check the master, the login and the network, and say what to do about each fault
    Doctor(doctor::Options),
    /// Run a master, as one of its admins
    Admin(admin::Options),
    #[command(flatten)]
    Reference(Reference),
}

/// As in the master, which `up` runs.
#[cfg(feature = "server")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> ExitCode {
    wavry_service::exit_code(match Command::try_parse() {
        Ok(command) => run(command).await.map_err(explain::reword),
        Err(usage) => Err(usage.into()),
    })
}

async fn run(command: Command) -> Result<()> {
    match command {
        Command::Demo(options) => demo::run(options).await,
        Command::Up { settings } => up::run(settings).await,
        Command::Register(options) => account::register(options).await,
        Command::Login(options) => account::login(options).await,
        Command::Logout => account::logout().await,
        Command::Device(options) => device::run(options).await,
        Command::Recover(options) => recover::run(options).await,
        Command::Host(options) => tunnel::host(options).await,
        Command::Connect(options) => tunnel::connect(options).await,
        Command::Hosts { json } => share::hosts(json).await,
        Command::Share(options) => share::run(options).await,
        Command::Notices { json } => account::notices(json).await,
        Command::Account(options) => manage::run(options).await,
        Command::Doctor(options) => doctor::run(options).await,
        Command::Admin(options) => admin::run(options).await,
        // `up` takes its arguments unread and parses them itself, again at each reload.
        Command::Reference(it) => {
            it.run(Command::command().mut_subcommand("up", |_| up::grammar()))
        }
    }
}
