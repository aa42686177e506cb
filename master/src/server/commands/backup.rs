//! `wavry-master backup` and `restore`.

use std::fs::File;
use std::io::{BufReader, BufWriter, Write};
use std::path::Path;

use anyhow::{Context, Result};

use crate::base::bus::Bus;
use crate::base::db::Db;
use crate::base::settings::Settings;

pub(super) async fn backup(settings: &Settings, path: &Path) -> Result<()> {
    let db = Db::connect_existing(settings).await?;
    let write = async {
        let folder =
            std::path::absolute(path)?.parent().context("it is not a file's name")?.to_owned();
        // It gets its name only when it is whole, and never takes another backup's.
        let mut file = tempfile::NamedTempFile::new_in(&folder)?;
        let mut out = BufWriter::new(&mut file);
        let rows = db.dump(&mut out).await?;
        out.flush()?;
        drop(out);
        file.persist_noclobber(path).map_err(|error| error.error)?.sync_all()?;
        File::open(folder)?.sync_all()?;
        anyhow::Ok(rows)
    };
    let rows = write.await.with_context(|| format!("cannot back up to {}", path.display()));
    db.close().await;
    println!(
        "Wrote {} rows to {}. Its keys are encrypted: keep the storage key too, and apart.",
        rows?,
        path.display()
    );
    Ok(())
}

pub(super) async fn restore(settings: &Settings, path: &Path) -> Result<()> {
    let cannot = || format!("cannot restore {}", path.display());
    let mut file = BufReader::new(File::open(path).with_context(cannot)?);
    let db = Db::connect(settings, Bus::default()).await?;
    let rows = db.load(&mut file).await.with_context(cannot);
    db.close().await;
    println!("Restored {} rows. Start the master with the storage key that it had.", rows?);
    Ok(())
}
