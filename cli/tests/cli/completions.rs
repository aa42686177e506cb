//! `wavry completions`.

use std::process::Command;

use crate::{run, wavry};

/// Calls the function that the script registers, as bash does at a tab.
const TAB: &str = r#"
source "$1"; shift
COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
read -ra spec <<< "$(complete -p wavry)"
"${spec[-2]}" wavry "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
echo -n "${COMPREPLY[*]}"
"#;

#[test]
fn every_shell_gets_the_grammar_of_up_and_admin() {
    let home = tempfile::tempdir().unwrap();
    for shell in ["bash", "elvish", "fish", "powershell", "zsh"] {
        let script = run(wavry(home.path()).args(["completions", shell]), "").unwrap();
        assert!(script.contains("relay-listen") && script.contains("reset-devices"), "{shell}");
    }
}

#[test]
#[ignore = "needs bash"]
fn bash_completes_commands_options_and_values() {
    let home = tempfile::tempdir().unwrap();
    let script = home.path().join("wavry.bash");
    std::fs::write(&script, run(wavry(home.path()).args(["completions", "bash"]), "").unwrap())
        .unwrap();
    for (typed, offered) in [
        ("wavry sha", "share"),
        ("wavry share --wi", "--withdraw"),
        ("wavry up --relay-l", "--relay-listen"),
        ("wavry up --registration op", "open"),
        ("wavry admin users reset", "reset-devices"),
        ("wavry admin users reset-devices --tok", "--token-file"),
        ("wavry account end-login --js", "--json"),
        ("wavry admin bans user --rea", "--reason"),
    ] {
        let mut bash = Command::new("bash");
        bash.args(["--norc", "-c", TAB, "bash"]).arg(&script).args(typed.split(' '));
        assert_eq!(run(&mut bash, "").unwrap(), offered, "{typed}");
    }
}
