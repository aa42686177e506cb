//! `wavry up` and `wavry demo` in a build without the `server` feature. Whatever their arguments,
//! they say how to get a build that has them.

pub(crate) const ABOUT: &str = "Not in this build, which lacks the `server` feature";

fn missing(command: &str) -> anyhow::Error {
    anyhow::anyhow!(
        "`wavry {command}` needs the `server` feature, which this build lacks; build wavry again \
         without --no-default-features"
    )
}

pub(crate) mod demo {
    use std::ffi::OsString;

    #[derive(clap::Args)]
    #[command(disable_help_flag = true)]
    pub(crate) struct Options {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true, hide = true)]
        ignored: Vec<OsString>,
    }

    pub(crate) async fn run(_: Options) -> anyhow::Result<()> {
        Err(super::missing("demo"))
    }
}

pub(crate) mod up {
    use std::ffi::OsString;

    pub(crate) fn grammar() -> clap::Command {
        clap::Command::new("up").about(super::ABOUT)
    }

    pub(crate) async fn run(_: Vec<OsString>) -> anyhow::Result<()> {
        Err(super::missing("up"))
    }
}
