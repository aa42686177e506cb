//! Live sessions.

use maud::{Markup, html};
use serde::Deserialize;
use wavry_protocol::Timestamp;

use crate::ops::dashboard::fields::link;
use crate::ops::dashboard::frame::Page;
use crate::ops::dashboard::names::Names;
use crate::ops::dashboard::widgets::{self, card, more, when};
use crate::ops::dashboard::{Outcome, PageRequest, switches};

const PATH: &str = "/admin/leases";

#[derive(Deserialize)]
pub(in crate::ops::dashboard) struct Lease {
    jti: String,
    relay_id: String,
    client_user_id: String,
    host_user_id: String,
    expires_at: Timestamp,
}

impl Lease {
    pub(in crate::ops::dashboard) fn parties(&self) -> [&str; 3] {
        [&self.client_user_id, &self.host_user_id, &self.relay_id]
    }
}

pub(in crate::ops::dashboard) async fn show(request: &PageRequest) -> Outcome<Page> {
    let filters = ["user_id", "relay_id"].map(|name| (name, request.query.get(name)));
    let leases = request.page("leases", &filters).await?;
    let only: Vec<_> = filters.iter().filter_map(|&(_, id)| id).collect();
    let names = Names::of(request, only.clone()).await?;
    let rows = table(request, &leases.items).await?;
    let lead = html! {
        "The newest lease of each open session"
        @for id in &only { " of " (names.show(id)) }
        "." @if !only.is_empty() { " " a href=(PATH) { "Show all" } }
    };
    Ok(Page::new("Live leases", html! { .card { (rows) (request.pager(&leases)) } }).lead(lead))
}

/// A card with the first leases of one user or relay.
pub(super) async fn of(request: &PageRequest, filter: &str, id: &str) -> Outcome<Markup> {
    let filter = [(filter, Some(id))];
    let rows = table(request, &request.first(8, "leases", &filter).await?.items).await?;
    Ok(card("Live leases", more(&link(PATH, &filter), "All of them"), rows))
}

pub(super) async fn table(request: &PageRequest, leases: &[Lease]) -> Outcome<Markup> {
    let names = Names::of(request, leases.iter().flat_map(Lease::parties).collect()).await?;
    let row = |lease: &Lease| {
        let [client, host, relay] = lease.parties().map(|id| names.show(id));
        let revoke = switches::REVOKE_LEASE.button(request, Some(&lease.jti));
        [client, host, relay, when(request, lease.expires_at), revoke]
    };
    let headings = ["Client", "Host's owner", "Relay", "Ends", ""];
    Ok(widgets::table(headings, leases.iter().map(row), "No session is open."))
}
