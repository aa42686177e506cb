//! SIGKILL at random moments: during a master's first start, and under writes.

use std::cell::Cell;
use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use fastrand::Rng;
use rustix::process::Signal;
use tokio::time::sleep;

use super::TrialOptions;
use super::durability::{Accounts, Keys, Revoked};
use crate::deployment::{Device, Launch, Master, MockRelay, USER};
use crate::figures::Figures;
use crate::progress::Progress;

/// Each database is killed so many times during its first start, and then under writes.
const KILLS: [usize; 2] = [2, 8];
/// Before each kill. Any more, and the master's room for retired keys would run out.
const KEY_CHANGES: usize = 6;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How many times to kill it, rounded up to tens; PostgreSQL needs `psql`
    #[arg(long, default_value_t = 200, value_name = "N", value_parser = value_parser!(u32).range(1..=10_000))]
    kills: u32,
    /// Chooses the moments
    #[arg(long, default_value_t = 1, value_name = "N")]
    seed: u64,
    #[command(flatten)]
    trial: TrialOptions,
}

#[derive(Default)]
struct Totals {
    unfinished_starts: usize,
    during_key_changes: usize,
    accounts: usize,
    bans: usize,
    revocations: usize,
    key_changes: usize,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    options.trial.run(async |_| {
        let (mut rng, mut totals) = (Rng::with_seed(options.seed), Totals::default());
        let lives = (options.kills as usize).div_ceil(KILLS.iter().sum());
        let mut progress = Progress::new("databases done", lives);
        let (schema, began) = (Schema::new(&options.trial)?, Instant::now());
        drop(Master::start(&options.trial.programs.wavry_master, schema.launch())?);
        let start_time = began.elapsed();
        for life in 1..=lives {
            let schema = Schema::new(&options.trial)?;
            let master = first_start(options, &schema, start_time, &mut rng, &mut totals).await?;
            under_writes(master, &mut rng, &mut totals).await?;
            progress.reach(life);
        }
        let mut figures = Figures::default();
        for (name, count) in [
            ("Kills", lives * KILLS.iter().sum::<usize>()),
            ("Those before a first start had finished", totals.unfinished_starts),
            ("Those during a change of keys", totals.during_key_changes),
            ("Accounts acknowledged and kept", totals.accounts),
            ("Bans acknowledged and kept", totals.bans),
            ("Revocations acknowledged and kept", totals.revocations),
            ("Changes of keys acknowledged and kept", totals.key_changes),
        ] {
            figures.add(name, count as f64);
        }
        Ok(figures)
    })
}

async fn first_start(
    options: &Options,
    schema: &Schema,
    start_time: Duration,
    rng: &mut Rng,
    totals: &mut Totals,
) -> Result<Master> {
    let (mut child, mut command) =
        Master::spawn(&options.trial.programs.wavry_master, schema.launch())?;
    let (file, mut storage_keys, mut root_keys) =
        (child.folder().join("storage.key"), Vec::new(), Vec::new());
    for _ in 0..KILLS[0] {
        sleep(start_time.mul_f64(rng.f64())).await;
        child.check()?;
        child.kill();
        let log = child.printed("stderr");
        totals.unfinished_starts += usize::from(!log.contains("listening"));
        root_keys.extend(
            log.split_whitespace().find_map(|it| it.strip_prefix("root_key=")).map(String::from),
        );
        storage_keys.extend(fs::read(&file).ok());
        child.respawn(&mut command)?;
    }
    let master = Master::once_serving(child, command)?;
    let (status, storage_key) =
        (master.admin_get("keys").await.context("the admin's token is lost")?, fs::read(&file)?);
    ensure!(storage_keys.iter().all(|key| *key == storage_key), "the storage key was made anew");
    ensure!(root_keys.iter().all(|key| status["root_key"] == **key), "the root key was made anew");
    Ok(master)
}

async fn under_writes(mut master: Master, rng: &mut Rng, totals: &mut Totals) -> Result<()> {
    master.register(USER).await?;
    let (device, relay) =
        (Device::log_in(&master, USER).await?, MockRelay::enrol(&master, 0).await?);
    let (mut accounts, mut revoked, mut keys) =
        (Accounts::default(), Revoked::default(), Keys::default());
    relay.call(&master.link).await?;
    keys.check(&master).await?;
    for _ in 0..KILLS[1] {
        let moment = Duration::from_micros(rng.u64(..500_000));
        let keys_from = moment.saturating_sub(Duration::from_micros(rng.u64(..200_000)));
        let (killed, changing) = (Cell::new(false), Cell::new(false));
        // Each writer runs until it fails, so an answer that was on its way counts too.
        let until_killed = |error: anyhow::Error| if killed.get() { Ok(()) } else { Err(error) };
        let change_keys = async {
            sleep(keys_from).await;
            changing.set(true);
            for _ in 0..KEY_CHANGES {
                keys.change(&master).await?;
            }
            changing.set(false);
            Ok(())
        };
        tokio::try_join!(
            async { accounts.write(&master).await.map(drop).or_else(until_killed) },
            async { revoked.write(&master, &device).await.map(drop).or_else(until_killed) },
            async { change_keys.await.or_else(until_killed) },
            async {
                sleep(moment).await;
                killed.set(true);
                totals.during_key_changes += usize::from(changing.get());
                master.child.signal(Signal::KILL)
            },
        )?;
        master.restart()?;
        accounts.check(&master).await?;
        revoked.check(&master, &relay).await?;
        keys.check(&master).await?;
    }
    totals.accounts += accounts.made.len();
    totals.bans += accounts.banned.len();
    totals.revocations += revoked.0.len();
    totals.key_changes += keys.changes;
    Ok(())
}

/// On PostgreSQL, an empty schema that stands for a new database until it is dropped.
struct Schema(Option<(String, String, String)>);

impl Schema {
    fn new(trial: &TrialOptions) -> Result<Self> {
        let Some(url) = &trial.database_url else { return Ok(Self(None)) };
        let (name, joint) =
            (format!("crash_{}", fastrand::u64(..)), if url.contains('?') { '&' } else { '?' });
        psql(url, &format!("CREATE SCHEMA {name}"))?;
        let flag = format!("--database-url={url}{joint}options[search_path]={name}");
        Ok(Self(Some((url.clone(), name, flag))))
    }

    fn launch(&self) -> Launch<'_> {
        let flags = self.0.iter().map(|(_, _, flag)| &**flag).collect();
        Launch { flags, restarts: true, ..Launch::default() }
    }
}

impl Drop for Schema {
    fn drop(&mut self) {
        if let Some((url, name, _)) = &self.0 {
            psql(url, &format!("DROP SCHEMA {name} CASCADE")).ok();
        }
    }
}

fn psql(url: &str, sql: &str) -> Result<()> {
    let output =
        Command::new("psql").args(["-X", "-c", sql, url]).output().context("cannot run psql")?;
    ensure!(output.status.success(), "psql: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}
