//! `docs/reference/settings.md` is made from the daemons' own declarations.

use std::fmt::Write;

use clap::{Arg, Args, Command};

/// The range that a flag's parser states when it is given a number outside it.
fn range(arg: &Arg) -> Option<String> {
    let error = ["0", "255", "65535", "4294967295", "9223372036854775807"].into_iter().find_map(
        |number| {
            let flag = format!("--{}={number}", arg.get_long().unwrap());
            let error =
                Command::new("x").arg(arg).try_get_matches_from(["x", &flag]).err()?.to_string();
            Some(error.split_once("is not in ")?.1.lines().next()?.to_owned())
        },
    )?;
    let (low, high) = error.split_once("..").unwrap();
    Some(match high.strip_prefix('=').filter(|high| *high != "4294967295") {
        Some(high) => format!("{low} to {high}"),
        None => format!("{low} or more"),
    })
}

fn table<S: Args>(title: &str) -> String {
    let mut text =
        format!("## {title}\n\n| Setting | Default | Values | Meaning |\n|---|---|---|---|\n");
    for arg in S::augment_args(Command::new("x")).get_arguments() {
        let help = arg.get_help().unwrap().to_string().replace('<', "&lt;");
        let (meaning, said) =
            help.trim_end_matches(']').split_once(" [default: ").unwrap_or((&help, ""));
        let default = arg
            .get_default_values()
            .first()
            .map_or(said.to_owned(), |it| format!("`{}`", it.display()));
        let names: Vec<_> =
            arg.get_possible_values().iter().map(|it| format!("`{}`", it.get_name())).collect();
        let form = || arg.get_value_names().map(|names| names[0].to_string()).unwrap_or_default();
        let values =
            if names.is_empty() { range(arg).unwrap_or_else(form) } else { names.join(", ") };
        let name = arg.get_long().unwrap().replace('-', "_");
        writeln!(text, "| `{name}` | {default} | {values} | {meaning} |").unwrap();
    }
    text
}

#[test]
fn the_page_of_settings_is_what_the_daemons_declare() {
    let tables = [
        table::<wavry_master::Settings>("The master"),
        table::<wavry_relay::Settings>("The relay"),
    ];
    crate::assert_generated("docs/reference/settings.md", &tables.join("\n"));
}
