//! `wavry completions`.

use anyhow::Result;
use clap_complete::Shell;

use crate::{terminal, up};

pub(crate) fn run(shell: Shell, wavry: clap::Command) -> Result<()> {
    // `up` takes its arguments unread and parses them itself, again at each reload.
    let mut wavry = wavry.mut_subcommand("up", |_| up::grammar());
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut wavry, "wavry", &mut script);
    terminal::print(&String::from_utf8(script)?)
}
