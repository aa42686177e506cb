//! The names that programs rely on.

use std::collections::BTreeSet;
use std::fs;

use serde_json::Value;
use wavry_link::Link;
use wavry_master::Master;
use wavry_relay::Relay;
use wavry_service::monitor::fetch;

use crate::*;

#[track_caller]
fn assert_kept(file: &str, now: BTreeSet<String>) {
    let path = folder().join(file);
    let promised: BTreeSet<_> =
        fs::read_to_string(&path).unwrap().lines().map(String::from).collect();
    let gone: Vec<_> = promised.difference(&now).collect();
    assert!(gone.is_empty(), "{file} promises {gone:#?}");
    if std::env::var_os("WAVRY_UPDATE_DOCS").is_some() {
        return fs::write(path, now.iter().flat_map(|line| [line, "\n"]).collect::<String>())
            .unwrap();
    }
    let new: Vec<_> = now.difference(&promised).collect();
    assert!(new.is_empty(), "to promise these, run with WAVRY_UPDATE_DOCS=1: {new:#?}");
}

/// The fields and enumerated values anywhere in a schema.
fn parts(schema: &Value, found: &mut impl FnMut(String)) {
    schema["properties"]
        .as_object()
        .into_iter()
        .flatten()
        .for_each(|(name, _)| found(format!(".{name}")));
    schema["enum"].as_array().into_iter().flatten().for_each(|value| found(format!(" = {value}")));
    let fields = schema.as_object().into_iter().flat_map(|it| it.values());
    fields.chain(schema.as_array().into_iter().flatten()).for_each(|inner| parts(inner, found));
}

#[tokio::test(flavor = "multi_thread")]
async fn no_route_field_or_metric_has_gone() {
    let folder = tempfile::tempdir().unwrap();
    let master = Master::start(master_settings(&folder.path().join("master"))).await.unwrap();
    let relay = Relay::start(relay_settings(&folder.path().join("relay"), master.local_url()))
        .await
        .unwrap();
    let api: Value =
        Link::new(master.local_url()).unwrap().get("/openapi.json").send().await.unwrap();
    let mut routes = BTreeSet::new();
    for (path, methods) in api["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let route = format!("{path} {}", method.to_uppercase());
            let query = operation["parameters"]
                .as_array()
                .into_iter()
                .flatten()
                .filter(|it| it["in"] == "query");
            routes.extend(query.map(|it| format!("{route} ?{}", it["name"].as_str().unwrap())));
            routes.insert(route);
        }
    }
    for (name, schema) in api["components"]["schemas"].as_object().unwrap() {
        parts(schema, &mut |part| routes.extend([format!("{name}{part}")]));
    }
    assert_kept("routes.txt", routes);

    let text = [master.metrics_addr(), relay.metrics_addr()]
        .map(|it| fetch(it, "/metrics").unwrap())
        .concat();
    let series = text.lines().filter_map(|line| line.strip_prefix("wavry_")?.rsplit_once(' '));
    assert_kept("metrics.txt", series.map(|(name, _)| format!("wavry_{name}")).collect());
}

#[test]
#[ignore = "needs WAVRY_RELAY_BIN, with the other programs beside it"]
fn no_command_or_flag_has_gone() {
    let mut names = BTreeSet::new();
    for program in ["wavry", "wavry-master", "wavry-relay"] {
        let script = printed(built(program).args(["completions", "bash"]));
        let (lines, mut shared): (Vec<_>, _) = (script.lines().map(str::trim).collect(), None);
        // Each command is a case of the script's, whose first line lists what may follow it.
        for pair in lines.windows(2).filter(|pair| !pair[0].contains("help")) {
            let (Some(case), Some(words)) =
                (pair[0].strip_suffix(')'), pair[1].strip_prefix("opts=\""))
            else {
                continue;
            };
            // The script does not tell a hyphen from a space.
            let command = case.replace("__subcmd__", " ").replace("__", " ");
            let flags: Vec<_> =
                words.trim_end_matches('"').split(' ').filter(|it| it.starts_with('-')).collect();
            let own =
                flags.iter().filter(|flag| !shared.iter().any(|all: &Vec<_>| all.contains(*flag)));
            names.extend(own.map(|flag| format!("{command} {flag}")));
            names.insert(command);
            shared.get_or_insert(flags);
        }
    }
    assert_kept("flags.txt", names);
}
