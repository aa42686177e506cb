//! How a command is described, and the arguments that follow from its description.

use clap::builder::PossibleValuesParser;
use clap::{ArgAction, value_parser};

/// A command, which calls one route.
pub(super) struct Command {
    /// One word, or a group's and its own.
    pub(super) words: &'static str,
    /// As in `DELETE /v1/admin/bans/{id}`.
    pub(super) route: &'static str,
    about: &'static str,
    pub(super) inputs: &'static [Input],
    /// The fields that a table shows, with spaces between them. Any others are in the JSON.
    pub(super) columns: &'static str,
    pub(super) action: Action,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Call,
    /// Follows the pages.
    List,
    /// Asks for the second factor's code if the master wants it.
    WithCode,
    LogIn,
    LogOut,
    EnableCode,
    /// Lists the commands, and calls nothing.
    Describe,
}

pub(super) const fn command(
    words: &'static str,
    route: &'static str,
    about: &'static str,
) -> Command {
    Command { words, route, about, inputs: &[], columns: "", action: Action::Call }
}

impl Command {
    pub(super) const fn takes(self, inputs: &'static [Input]) -> Self {
        Self { inputs, ..self }
    }

    pub(super) const fn shows(self, columns: &'static str) -> Self {
        Self { columns, ..self }
    }

    pub(super) const fn lists(self, columns: &'static str) -> Self {
        self.shows(columns).by(Action::List)
    }

    pub(super) const fn by(self, action: Action) -> Self {
        Self { action, ..self }
    }

    /// Every field that it can send.
    pub(super) fn fields(&self) -> Vec<&'static str> {
        let own: &[_] = match self.action {
            Action::List => &["cursor", "limit"],
            Action::WithCode | Action::LogIn | Action::EnableCode => &["totp_code"],
            Action::Call | Action::LogOut | Action::Describe => &[],
        };
        self.inputs.iter().map(|input| input.field).chain(own.iter().copied()).collect()
    }

    pub(super) fn declare(&self, name: &'static str) -> clap::Command {
        let limit = clap::Arg::new("limit")
            .long("limit")
            .value_name("N")
            .value_parser(value_parser!(u32).range(1..))
            .help("List no more than this many [default: all]");
        clap::Command::new(name)
            .about(self.about)
            .args(self.inputs.iter().filter_map(Input::declare))
            .args((self.action == Action::List).then_some(limit))
    }
}

/// One field of a request. It goes in the path if the route names it, else in a GET's query or
/// another method's body.
pub(super) struct Input {
    pub(super) field: &'static str,
    pub(super) kind: Kind,
    /// `--flag` for an option, `NAME` for an argument by position.
    pub(super) spelling: &'static str,
    help: &'static str,
    required: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Text,
    OneOf(&'static [&'static str]),
    /// A user's id, username or email, sent as the id.
    User,
    /// As [`Kind::User`], or an admin's name after `admin:`, or any other id as it is.
    Party,
    /// A length of time, sent in seconds.
    Seconds,
    /// A time, or how long from now.
    Future,
    /// A time, or how long ago.
    Past,
    /// Sent as whether it is given.
    Switch,
    /// This JSON, always.
    Fixed(&'static str),
}

/// An option may be left out, and an argument by position may not.
pub(super) const fn input(
    spelling: &'static str,
    field: &'static str,
    kind: Kind,
    help: &'static str,
) -> Input {
    Input { field, kind, spelling, help, required: !matches!(spelling.as_bytes(), [b'-', ..]) }
}

pub(super) const fn fixed(field: &'static str, json: &'static str) -> Input {
    input("", field, Kind::Fixed(json), "")
}

impl Input {
    pub(super) const fn required(self) -> Self {
        Self { required: true, ..self }
    }

    fn declare(&self) -> Option<clap::Arg> {
        let arg = clap::Arg::new(self.field).help(self.help).required(self.required);
        let arg = match self.kind {
            Kind::Fixed(_) => return None,
            Kind::Switch => arg.action(ArgAction::SetTrue),
            Kind::OneOf(choices) => {
                arg.value_name("WORD").value_parser(PossibleValuesParser::new(choices))
            }
            Kind::Seconds => arg.value_name("DURATION"),
            Kind::Future | Kind::Past => arg.value_name("WHEN"),
            Kind::User => arg.value_name("USER"),
            // Ids in base64 may begin with a hyphen.
            Kind::Text | Kind::Party => arg.value_name("TEXT").allow_hyphen_values(true),
        };
        Some(match self.spelling.strip_prefix("--") {
            Some(flag) => arg.long(flag),
            None => arg.value_name(self.spelling),
        })
    }
}
