//! Where the settings say that the database is.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use wavry_protocol::Secret;
use wavry_service::files;

use crate::base::settings::Settings;

pub(super) enum Location {
    Postgres(Secret),
    Sqlite(PathBuf),
}

impl Location {
    pub(super) fn of(settings: &Settings) -> anyhow::Result<Self> {
        let given = settings.database_url.as_ref().map(|url| url.expose().trim());
        let password_file = settings.database_password_file.as_deref();
        Ok(match given.map(|url| (url, url.split_once(':'))) {
            Some((url, Some(("postgres" | "postgresql", _)))) => {
                Self::Postgres(with_password(url, password_file)?)
            }
            _ if password_file.is_some() => {
                bail!("database_password_file goes with a database_url that begins postgres://")
            }
            Some((_, Some(("sqlite", path)))) => {
                Self::Sqlite(path.strip_prefix("//").unwrap_or(path).into())
            }
            Some(_) => bail!("database_url must begin postgres:// or sqlite://"),
            None => Self::Sqlite(settings.folder()?.join("master.db")),
        })
    }
}

fn with_password(url: &str, file: Option<&Path>) -> anyhow::Result<Secret> {
    let Some(file) = file else { return Ok(url.into()) };
    let mut url = url::Url::parse(url).context("database_url")?;
    url.query_pairs_mut().append_pair(
        "password",
        files::read_secret(file).context("database_password_file")?.expose(),
    );
    Ok(String::from(url).into())
}

/// The file's URL, its name for messages, and that it is not shared.
pub(super) fn sqlite_file(path: &Path) -> anyhow::Result<(Secret, String, bool)> {
    let open = || {
        path.parent().into_iter().try_for_each(files::create_private_dir)?;
        // SQLite would make it readable by all, and its other files copy this one's mode. One that
        // exists is left alone: closing it here would drop SQLite's locks in this process.
        if !path.exists() {
            File::options().create(true).append(true).mode(0o600).open(path)?;
        }
        url::Url::from_file_path(path.canonicalize()?)
            .map_err(|()| anyhow!("its path cannot be written as a URL"))
    };
    let url = open().with_context(|| format!("cannot open the database {}", path.display()))?;
    Ok((format!("sqlite://{}", url.path()).into(), path.display().to_string(), false))
}
