//! What `deploy/` gives Prometheus and Grafana.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::Value;

use crate::server::{MASTER_METRICS, RELAY_METRICS, Server};
use crate::{in_repository, read, until};

const RULES: &str = "deploy/prometheus/rules.yml";

#[test]
fn every_alert_has_its_own_runbook_a_case_that_fires_and_one_that_does_not() {
    let (rules, cases) = (read(RULES), read("deploy/prometheus/rules.test.yml"));
    let (runbooks, manual) = (read("docs/operate/runbooks.md"), read("docs/operate/monitoring.md"));
    assert!(rules.matches("- alert: ").count() >= 12);
    for rule in rules.split("- alert: ").skip(1) {
        let name = rule.lines().next().unwrap();
        let link = format!("runbooks.md#{}", name.to_lowercase());
        assert!(rule.contains(&format!("runbook: docs/operate/{link}\n")), "{name}");
        assert!(runbooks.contains(&format!("\n### {name}\n")), "{name} has no runbook");
        assert!(manual.contains(&link), "{name} is not in the manual");
        let opening = format!("alertname: {name}, exp_alerts: [");
        let fires: BTreeSet<_> =
            cases.split(&opening).skip(1).map(|rest| !rest.starts_with(']')).collect();
        assert_eq!(fires.len(), 2, "{name} lacks a case");
    }
}

#[test]
#[ignore = "needs promtool"]
fn the_alerts_fire_when_they_should_and_only_then() {
    for line in ["check config prometheus.yml", "test rules rules.test.yml"] {
        let mut promtool = Command::new("promtool");
        promtool.args(line.split(' ')).current_dir(in_repository("deploy/prometheus"));
        assert!(promtool.status().unwrap().success(), "{line}");
    }
}

#[test]
#[ignore = "needs Prometheus, bash, curl and jq, and all three programs built"]
fn prometheus_scrapes_both_daemons_and_every_query_names_what_exists() {
    let server = Server::start();
    let ip = server.ip;
    // With the labels that Kubernetes would add, which the rules also go by.
    let target = |port, name: &str, pod: &str| {
        let labels = format!("app_kubernetes_io_name: wavry-{name}, pod: wavry-{name}-{pod}");
        format!("{ip}:{port}\"]\n        labels: {{{labels}}}")
    };
    let config = read("deploy/prometheus/prometheus.yml")
        .replace("master:9743\"]", &target(MASTER_METRICS, "master", "5d8f7c9b6-x2k4q"))
        .replace("relay:9744\"]", &target(RELAY_METRICS, "relay", "x2k4q"))
        .replace("15s", "1s");
    server.write("prometheus.yml", &config);
    server.write("rules.yml", &read(RULES));
    server.sh(&format!(
        "start prometheus prometheus --config.file=prometheus.yml --storage.tsdb.path=tsdb \
         --web.listen-address={ip}:29090"
    ));
    for port in [MASTER_METRICS, RELAY_METRICS] {
        server.sh(&format!("curl -fsS {ip}:{port}/metrics | promtool check metrics"));
    }
    let api = |route: &str| {
        let answer = server.try_sh(&format!("curl -fsS {ip}:29090/api/v1/{route}"))?;
        Ok::<_, String>(serde_json::from_str::<Value>(&answer).unwrap()["data"].take())
    };
    let ask = |query: &str| {
        server.write("query", query);
        api("query --data-urlencode query@query").map(|data| items(&data["result"]).to_vec())
    };
    let finds = |query: &str| ask(query).is_ok_and(|series| !series.is_empty());
    until("Prometheus sees the stream", || {
        server.streams()
            && finds("rate(wavry_relay_bytes_forwarded_total[1m]) > 0")
            && finds("rate(wavry_master_leases_issued_total[1m])")
            && finds("wavry_master_sessions_active == 1")
            && finds("wavry_relay_master_configured == 1")
            && finds("wavry_master_database_up == 1")
    });

    let check = |query: &str, shown: &str| {
        let result = ask(query).unwrap_or_else(|error| panic!("{query}: {error}"));
        assert!(!selectors(query).is_empty(), "{query}");
        for selector in selectors(query) {
            let series = ask(selector).unwrap();
            assert!(!series.is_empty(), "{selector} names nothing");
            for label in within(query, "by (", ")").flat_map(|labels| labels.split(", ")) {
                assert!(series[0]["metric"][label].is_string(), "{selector} has no {label}");
            }
        }
        for label in within(shown, "{{", "}}") {
            assert!(result[0]["metric"][label].is_string(), "{query} gives no {label}");
        }
        result
    };
    let groups = api("rules").unwrap();
    let rules: Vec<_> =
        items(&groups["groups"]).iter().flat_map(|it| items(&it["rules"])).collect();
    assert_eq!(rules.len(), read(RULES).matches("- alert: ").count());
    for rule in rules {
        let firing = check(rule["query"].as_str().unwrap(), "");
        // The machine's load decides these two.
        let by_load = ["WavryMasterSlow", "WavryKernelDrops"].iter().any(|it| rule["name"] == *it);
        assert!(firing.is_empty() || by_load, "a fresh install raises {}", rule["name"]);
    }

    let dashboard: Value = serde_json::from_str(&read("deploy/grafana/wavry.json")).unwrap();
    let targets = items(&dashboard["panels"]).iter().flat_map(|panel| items(&panel["targets"]));
    assert!(targets.clone().count() > 20);
    for target in targets {
        let query = target["expr"].as_str().unwrap();
        let query = query.replace("$__rate_interval", "1m").replace("$relay", ".+");
        check(&query, target["legendFormat"].as_str().unwrap());
    }
    for variable in items(&dashboard["templating"]["list"]) {
        for arguments in within(variable["query"].as_str().unwrap(), "label_values(", ")") {
            let (series, label) = arguments.split_once(", ").unwrap();
            check(series, &format!("{{{{{label}}}}}"));
        }
    }
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn within<'a>(text: &'a str, open: &'a str, close: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(open).skip(1).map(move |rest| rest.split(close).next().unwrap())
}

/// Each series that `query` names, with its matchers.
fn selectors(query: &str) -> Vec<&str> {
    let (mut found, mut rest) = (Vec::new(), query);
    while let Some(start) = rest.find(|c: char| c.is_ascii_alphabetic()) {
        rest = &rest[start..];
        let mut end = rest.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(rest.len());
        if rest[end..].starts_with('{') {
            end = rest.find("\"}").unwrap() + 2;
        }
        let word = &rest[..end];
        // Functions are followed by a bracket, and no keyword or label has an underscore.
        if !rest[end..].starts_with('(') && (word.contains(['_', '{']) || word == "up") {
            found.push(word);
        }
        rest = &rest[end..];
    }
    found
}
