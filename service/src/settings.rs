//! Settings from flags, `WAVRY_*` variables and a TOML file, in that order of precedence.
//!
//! A setting is declared once, as a field of a [`clap::Args`] struct. Its variable and its key
//! take their names from the flag, and all three pass through the flag's parser.

use std::ffi::OsString;
use std::marker::PhantomData;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use clap::{Arg, ArgAction, ArgMatches, Args, Command, value_parser};
use toml::de::{DeTable, DeValue};

use crate::{files, secret_path};

const CONFIG: &str = "config";

/// The settings that apply when nothing is given.
pub fn defaults<S: Args>() -> S {
    let matches = S::augment_args(Command::new("wavry")).get_matches_from(["wavry"]);
    S::from_arg_matches(&matches).expect("every setting is optional or has a default")
}

/// A program's command line, from which its settings can be read again at any time.
pub struct Source<S> {
    command: Command,
    arguments: Vec<OsString>,
    settings: PhantomData<fn() -> S>,
}

impl<S: Args> Source<S> {
    /// Adds `--config` and the settings `S` to `command` and its subcommands.
    pub fn new(command: Command, arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        let config = Arg::new(CONFIG)
            .long(CONFIG)
            .value_name("FILE")
            .value_parser(value_parser!(PathBuf))
            .help("A TOML file of settings, named as the flags are, with underscores");
        let settings = declared::<S>().into_iter().chain([config]).map(|arg| {
            let variable = format!("WAVRY_{}", key(&arg).to_uppercase());
            arg.env(variable).hide_env_values(true).global(true)
        });
        Self {
            command: command.args(settings),
            arguments: arguments.into_iter().map(Into::into).collect(),
            settings: PhantomData,
        }
    }

    /// The command line's grammar, with every setting in it.
    pub fn into_command(self) -> Command {
        self.command
    }

    /// Reads the settings. The matches hold the subcommand and the program's other arguments.
    pub fn load(&self) -> Result<(S, ArgMatches)> {
        let mut command = self.command.clone();
        let mut matches = command.clone().try_get_matches_from(&self.arguments)?;
        if let Some(path) = matches.get_one::<PathBuf>(CONFIG) {
            for (id, values) in read_file(path, &declared::<S>())? {
                command = command.mut_arg(id, |arg| arg.default_values(values));
            }
            matches = command.try_get_matches_from(&self.arguments)?;
        }
        check_secret_paths(&matches)?;
        Ok((S::from_arg_matches(&matches)?, matches))
    }
}

/// Refuses a secret that stands where its path belongs, in a setting or a subcommand's argument.
fn check_secret_paths(matches: &ArgMatches) -> Result<()> {
    // One file may hold both a certificate and its key.
    let may_name_a_secret =
        |id: &&str| ["_file", "key", "_cert"].iter().any(|end| id.ends_with(end));
    for id in matches.ids().map(clap::Id::as_str).filter(may_name_a_secret) {
        if let Ok(Some(path)) = matches.try_get_one::<PathBuf>(id) {
            secret_path::check(id, path)?;
        }
    }
    matches.subcommand().map_or(Ok(()), |(_, inner)| check_secret_paths(inner))
}

fn declared<S: Args>() -> Vec<Arg> {
    S::augment_args(Command::new("wavry")).get_arguments().cloned().collect()
}

fn key(arg: &Arg) -> String {
    arg.get_long().unwrap_or_default().replace('-', "_")
}

fn read_file(path: &Path, declared: &[Arg]) -> Result<Vec<(clap::Id, Vec<String>)>> {
    let text = files::read_text(path)?;
    let place = |offset: usize| {
        let line = text.bytes().take(offset).filter(|&b| b == b'\n').count() + 1;
        format!("{}, line {line}", path.display())
    };
    let table = DeTable::parse(&text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let odd = text.get(offset..).and_then(|rest| rest.chars().next()).filter(|c| !c.is_ascii());
        let hint =
            odd.map(|c| format!(" (found U+{:04X}; retype it)", u32::from(c))).unwrap_or_default();
        anyhow!("{}: {}{hint}", place(offset), error.message())
    })?;
    let mut settings: Vec<(clap::Id, Vec<String>)> = Vec::new();
    for (name, value) in table.get_ref() {
        let mut add = || {
            let arg = find(declared, name.get_ref())?;
            if settings.iter().any(|(id, _)| id == arg.get_id()) {
                bail!("`{}` is set twice", key(arg));
            }
            let values = check(arg, value.get_ref()).with_context(|| format!("`{}`", key(arg)))?;
            settings.push((arg.get_id().clone(), values));
            Ok(())
        };
        add().with_context(|| place(name.span().start))?;
    }
    Ok(settings)
}

fn find<'a>(declared: &'a [Arg], name: &str) -> Result<&'a Arg> {
    if let Some(arg) = declared.iter().find(|arg| key(arg) == name.replace('-', "_")) {
        return Ok(arg);
    }
    let flag = format!("--{}", name.replace('_', "-"));
    let error = Command::new("wavry").args(declared).try_get_matches_from(["wavry", &flag]).err();
    let hint = error
        .as_ref()
        .and_then(|error| error.get(clap::error::ContextKind::SuggestedArg))
        .map(|flag| {
            format!(
                "; did you mean `{}`?",
                flag.to_string().trim_start_matches('-').replace('-', "_")
            )
        });
    bail!("there is no setting `{}`{}", name.escape_debug(), hint.unwrap_or_default())
}

/// Turns a TOML value into the words that its flag would take, and has the flag judge them.
fn check(arg: &Arg, value: &DeValue<'_>) -> Result<Vec<String>> {
    let values = match value {
        DeValue::Array(items) if matches!(arg.get_action(), ArgAction::Append) => {
            items.iter().map(|item| word(item.get_ref())).collect::<Result<_>>()?
        }
        single => vec![word(single)?],
    };
    let flags =
        values.iter().map(|value| format!("--{}={value}", arg.get_long().unwrap_or_default()));
    match Command::new("wavry").no_binary_name(true).arg(arg).try_get_matches_from(flags) {
        Ok(_) => Ok(values),
        Err(error) => match (
            std::error::Error::source(&error),
            error.get(clap::error::ContextKind::ValidValue),
        ) {
            (Some(cause), _) => bail!("{cause}"),
            (None, Some(valid)) if !valid.to_string().is_empty() => {
                bail!("expected one of {valid}")
            }
            _ => bail!("{}", error.kind()),
        },
    }
}

fn word(value: &DeValue<'_>) -> Result<String> {
    Ok(match value {
        DeValue::String(text) => text.trim().to_owned(),
        DeValue::Integer(number) => {
            i128::from_str_radix(number.as_str(), number.radix())?.to_string()
        }
        DeValue::Float(number) => number.as_str().to_owned(),
        DeValue::Boolean(flag) => flag.to_string(),
        other => bail!("expected one value, found {}", other.type_str()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Args)]
    struct Sample {
        #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(1..))]
        max_things: u32,
        #[arg(long = "thing", value_delimiter = ',', default_value = "a")]
        things: Vec<String>,
    }

    fn load(file: &str, flags: &[&str]) -> Result<Sample> {
        let config = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&config, file).unwrap();
        let arguments = [&["x"], flags, &["--config", config.path().to_str().unwrap()]].concat();
        let command = Command::new("x").subcommand(Command::new("check"));
        Source::new(command, arguments).load().map(|(settings, _)| settings)
    }

    #[test]
    fn a_flag_beats_the_file_which_beats_the_default() {
        let file = "max_things = 1_000\nthing = ['b', 'c']";
        assert_eq!(load("", &[]).unwrap(), defaults());
        for flags in [&[][..], &["check"]] {
            assert_eq!(
                load(file, flags).unwrap(),
                Sample { max_things: 1000, things: vec!["b".into(), "c".into()] }
            );
        }
        for flags in [&["--thing", "d"][..], &["check", "--thing", "d"], &["--thing", "d", "check"]]
        {
            assert_eq!(
                load(file, flags).unwrap(),
                Sample { max_things: 1000, things: vec!["d".into()] }
            );
        }
    }

    #[test]
    fn a_bad_file_is_refused_with_its_line_and_cause() {
        for (line, cause) in [
            ("max_thigns = 1", "did you mean `max_things`"),
            ("max_things = 0", "`max_things`: 0 is not in 1.."),
            ("max_things = [1]", "expected one value"),
            ("max_things = ", "line 2"),
            ("thing = \u{201c}a\u{201d}", "U+201C"),
        ] {
            let error = format!("{:#}", load(&format!("# comment\n{line}\n"), &[]).unwrap_err());
            assert!(error.contains("line 2") && error.contains(cause), "{error}");
        }
    }
}
