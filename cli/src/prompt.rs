//! Getting secrets from a person or a pipe, never from the command line.

use std::io::{BufRead, Read};

use anyhow::{Context, Result, ensure};
use wavry_protocol::Secret;

const MAX_LINE: u64 = 4096;

/// Where secrets come from.
#[derive(Clone, Copy, clap::Args)]
pub(crate) struct Prompt {
    /// Read the password from standard input's first line, and any code from its second
    #[arg(long)]
    pub(crate) password_stdin: bool,
}

impl Prompt {
    /// Asks for `what`, such as "password".
    pub(crate) fn secret(self, what: &str) -> Result<Secret> {
        if !self.password_stdin {
            let typed = rpassword::prompt_password(format!("Enter the {what}: "));
            return Ok(typed
                .with_context(|| {
                    format!("cannot ask for the {what}; in a script, use --password-stdin")
                })?
                .into());
        }
        self.line(what)?.with_context(|| format!("standard input has no line for the {what}"))
    }

    /// The next line of standard input, unless it is empty or there is none.
    pub(crate) fn line(self, what: &str) -> Result<Option<Secret>> {
        let mut line = String::new();
        let read = std::io::stdin().lock().take(MAX_LINE).read_line(&mut line);
        read.with_context(|| format!("cannot read the {what} from standard input as UTF-8"))?;
        let line = Secret::from(line);
        let text = line.expose().trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
        Ok((!text.is_empty()).then(|| text.into()))
    }

    /// Asks for a password twice, if a person is typing it.
    pub(crate) fn new_password(self) -> Result<Secret> {
        self.repeated("password")
    }

    /// As [`Self::new_password`], calling it `what`.
    pub(crate) fn repeated(self, what: &str) -> Result<Secret> {
        let password = self.secret(what)?;
        ensure!(
            self.password_stdin || self.secret(&format!("{what} again"))? == password,
            "the two passwords differ"
        );
        Ok(password)
    }
}

/// Asks at the terminal, which shows what is typed; `None` at the end of input. The reading has a
/// thread of its own, so the program can stop meanwhile.
pub(crate) async fn typed_line(question: &str) -> Result<Option<Secret>> {
    eprint!("{question}");
    let (answer, answered) = tokio::sync::oneshot::channel();
    std::thread::Builder::new().name("prompt".into()).spawn(move || {
        let mut line = String::new();
        let read = std::io::stdin().lock().take(MAX_LINE).read_line(&mut line);
        let line = Secret::from(line);
        let _ = answer.send(read.map(|length| (length > 0).then(|| line.expose().trim().into())));
    })?;
    answered.await?.context("cannot read from the terminal")
}
