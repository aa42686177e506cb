//! The privacy policy against the database that it describes.

use std::collections::BTreeSet;
use std::fs;

use crate::{in_repository, read};

#[test]
fn the_privacy_policy_accounts_for_every_table_and_no_other() {
    let mut tables = BTreeSet::new();
    for version in fs::read_dir(in_repository("master/migrations")).unwrap() {
        for script in fs::read_dir(version.unwrap().path()).unwrap() {
            let text = fs::read_to_string(script.unwrap().path()).unwrap();
            let names = text.lines().filter_map(|line| line.strip_prefix("CREATE TABLE "));
            tables.extend(names.map(|rest| rest.split(' ').next().unwrap().to_owned()));
        }
    }
    let policy = read("deploy/templates/privacy-policy.md");
    let notes = policy.split("<!-- tables:").skip(1).map(|rest| rest.split("-->").next().unwrap());
    let listed: BTreeSet<_> = notes.flat_map(str::split_whitespace).map(str::to_owned).collect();
    let odd: Vec<_> = tables.symmetric_difference(&listed).collect();
    assert!(odd.is_empty(), "say in the policy what these hold, and for how long: {odd:?}");
}
