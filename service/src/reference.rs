//! Man pages and shell completions, made from a program's own grammar.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Command, Subcommand};
use clap_complete::Shell;
use clap_mangen::Man;

/// The subcommands that every program has.
#[derive(Debug, Subcommand)]
pub enum Reference {
    /// Print a script that makes a shell complete these commands
    Completions {
        /// The shell
        shell: Shell,
    },
    /// Write a man page for each command
    ManPages {
        /// The folder for them, which is made if need be
        folder: PathBuf,
    },
}

impl Reference {
    /// Describes `program`.
    pub fn run(self, mut program: Command) -> Result<()> {
        match self {
            Self::Completions { shell } => {
                let (name, mut script) = (program.get_name().to_owned(), Vec::new());
                clap_complete::generate(shell, &mut program, name, &mut script);
                match std::io::stdout().write_all(&script) {
                    Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
                    written => written.context("cannot write to standard output"),
                }
            }
            Self::ManPages { folder } => {
                let source = format!("Wavry {}", program.get_version().unwrap_or_default());
                let mut program = program.disable_help_subcommand(true);
                program.build();
                std::fs::create_dir_all(&folder)
                    .and_then(|()| write_pages(&program, &source, &folder))
                    .with_context(|| format!("cannot write in {}", folder.display()))
            }
        }
    }
}

fn write_pages(command: &Command, source: &str, folder: &Path) -> std::io::Result<()> {
    // An empty date would vanish, and the source would be read in its place.
    Man::new(command.clone())
        .date(" ")
        .source(source)
        .manual("Wavry Manual")
        .generate_to(folder)?;
    let mut shown = command.get_subcommands().filter(|command| !command.is_hide_set());
    shown.try_for_each(|command| write_pages(command, source, folder))
}
