//! `docs/reference/metrics.md` against a live master and relay.

use std::collections::BTreeSet;
use std::fs;

use wavry_relay::Relay;

/// What is in backticks in the first column of the table whose heading holds `title`.
fn listed(page: &str, title: &str) -> BTreeSet<String> {
    let rows = page.lines().skip_while(|line| !line.starts_with(&format!("| `{title}")));
    let cells = rows.skip(2).map_while(|row| row.split('|').nth(1));
    cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).map(str::to_owned).collect()
}

/// Each family as `name` or `name{label}`.
fn served(text: &str, prefix: &str) -> BTreeSet<String> {
    let names = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let describe = |name: &str| {
        let label = text
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix('{')?.split('=').next());
        format!(
            "{}{}",
            name.strip_prefix(prefix).unwrap(),
            label.map(|it| format!("{{{it}}}")).unwrap_or_default()
        )
    };
    names.map(describe).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_page_of_metrics_lists_what_is_served_and_no_more() {
    let (folder, any_port) = (tempfile::tempdir().unwrap(), ([127, 0, 0, 1], 0).into());
    let master = crate::start_master(&folder.path().join("master")).await;
    let mut relay = wavry_relay::Settings::default();
    (relay.listen, relay.metrics_listen) = (vec![any_port], any_port);
    (relay.data_dir, relay.master) = (Some(folder.path().join("relay")), Some(master.local_url()));
    let relay = Relay::start(relay).await.unwrap();

    let page = fs::read_to_string(crate::root().join("docs/reference/metrics.md")).unwrap();
    let [master, relay] = [master.metrics_addr(), relay.metrics_addr()]
        .map(|it| wavry_service::monitor::fetch(it, "/metrics").unwrap());
    for (text, prefix) in [(&master, "wavry_master_"), (&relay, "wavry_relay_")] {
        assert_eq!(listed(&page, prefix), served(text, prefix));
    }
    let reasons =
        relay.split("{reason=\"").skip(1).map(|rest| rest.split('"').next().unwrap().to_owned());
    assert_eq!(listed(&page, "reason"), reasons.collect());
}
