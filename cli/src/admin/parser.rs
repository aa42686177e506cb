//! The whole catalogue as a command line, and which command was typed.

use clap::ArgMatches;

use super::catalogue::{COMMANDS, GROUPS};
use super::grammar::Command;

pub(super) fn declare(admin: clap::Command) -> clap::Command {
    let parent =
        |command: clap::Command| command.subcommand_required(true).arg_required_else_help(true);
    let groups = GROUPS.iter().map(|&(group, about)| {
        let members = COMMANDS.iter().filter_map(|command| {
            Some(command.declare(command.words.strip_prefix(group)?.strip_prefix(' ')?))
        });
        parent(clap::Command::new(group).about(about).subcommands(members))
    });
    let single = COMMANDS.iter().filter(|command| !command.words.contains(' '));
    parent(admin).subcommands(groups).subcommands(single.map(|one| one.declare(one.words)))
}

pub(super) fn chosen(mut matches: &ArgMatches) -> Option<(&'static Command, &ArgMatches)> {
    let mut words = Vec::new();
    while let Some((word, inner)) = matches.subcommand() {
        words.push(word);
        matches = inner;
    }
    Some((COMMANDS.iter().find(|command| command.words == words.join(" "))?, matches))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_can_be_typed() {
        let admin = declare(clap::Command::new("admin"));
        admin.clone().debug_assert();
        for command in COMMANDS {
            let found =
                command.words.split(' ').try_fold(&admin, |at, word| at.find_subcommand(word));
            assert!(found.is_some(), "{} has no group", command.words);
        }
    }

    #[test]
    fn a_relays_id_may_begin_with_hyphens() {
        for id in ["-hAb_c", "--Ab_c"] {
            let line = ["admin", "bans", "relay", id, "--reason", "spam"];
            let matches = declare(clap::Command::new("admin")).try_get_matches_from(line).unwrap();
            assert_eq!(chosen(&matches).unwrap().1.get_one::<String>("target_id").unwrap(), id);
        }
    }
}
