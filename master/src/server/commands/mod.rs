//! What an admin can do on the master's own machine, whether or not the master is running.

mod admins;
mod backup;
mod keys;
mod relays;
mod sign_out;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;

use crate::auth::admins::FIRST_NAME;
use crate::base::clock::Clock;
use crate::base::db::Db;
use crate::base::settings::Settings;
use crate::platform::core::Core;
use crate::server::app::App;

/// A subcommand of `wavry-master`.
#[derive(Debug, clap::Subcommand)]
#[non_exhaustive]
pub enum Command {
    /// Give an admin a new token and the full role, in place of their tokens and second factor
    RecoverAdmin {
        /// The admin, who is added if there is none of that name
        #[arg(default_value = FIRST_NAME)]
        name: String,
        /// Where to write the token [default: admin.token in the data folder]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Print the URL for users and relays, with the certificate's pin if they need it
    Url {
        /// Print the one that reaches the master from its own machine
        #[arg(long)]
        local: bool,
    },
    /// Print a token that enrols one relay as trusted, within a week
    Enroll {
        /// Write it in this folder instead, beside a relay.toml that names it and the master
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
    /// Copy the database to a new file, while the master runs
    Backup {
        /// Where to write it
        file: PathBuf,
    },
    /// Rotate, revoke, move and publish keys
    #[command(subcommand)]
    Keys(keys::KeysCommand),
    /// Fill a new database, of either kind, from a backup
    Restore {
        /// The backup
        file: PathBuf,
    },
    /// After a break-in: lock down, end every session, and make users, relays and admins
    /// authenticate again
    SignOutAll {
        /// Confirm that every admin's token ends too, and that every device needs its password
        #[arg(long, required = true)]
        yes: bool,
    },
}

impl Command {
    /// Runs it, and prints its result.
    pub async fn run(self, settings: Settings) -> Result<()> {
        match self {
            Self::RecoverAdmin { name, out } => admins::recover(settings, &name, out).await,
            Self::Url { local } => relays::url(settings, local).await,
            Self::Enroll { out } => relays::enroll(settings, out.as_deref()).await,
            Self::Backup { file } => backup::backup(&settings, &file).await,
            Self::Keys(command) => command.run(settings).await,
            Self::Restore { file } => backup::restore(&settings, &file).await,
            Self::SignOutAll { .. } => sign_out::everyone(settings).await,
        }
    }
}

/// Opens a master that exists. Otherwise a mistyped folder or URL would become a new master with
/// new keys, and the command would seem to have worked.
async fn open_master(settings: Settings) -> Result<Arc<Core>> {
    Db::connect_existing(&settings).await?.close().await;
    Ok(App::open(settings, Clock::default()).await?.core)
}
