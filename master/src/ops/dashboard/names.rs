//! Showing ids as names.

use std::collections::{BTreeSet, HashMap};

use maud::{Markup, html};

use super::api::List;
use super::fields::link;
use super::widgets::text;
use super::{Outcome, PageRequest, words};
use crate::base::names::is_word;
use crate::ops::overview::{Kind, Name};

pub(super) struct Names(HashMap<String, Name>);

impl Names {
    pub(super) async fn of(request: &PageRequest, ids: Vec<&str>) -> Outcome<Self> {
        let ids: BTreeSet<_> = ids.into_iter().filter(|id| is_word(id, 64, "_-")).collect();
        let ids = Vec::from_iter(ids).join(",");
        let known: List<Name> = request.get(&link("names", &[("ids", Some(&ids))])).await?;
        Ok(Self(known.items.into_iter().map(|name| (name.id.clone(), name)).collect()))
    }

    /// A link to whoever `id` is; or the id, if it is no user, admin or relay.
    pub(super) fn show(&self, id: &str) -> Markup {
        let Some(Name { kind, name, .. }) = self.0.get(id) else {
            let shown = if id.len() > 24 { words::short(id) } else { id.to_owned() };
            return html! { code.quiet title=(id) { (shown) } };
        };
        let name = name.as_deref();
        match kind {
            Kind::User => html! { a href={ "/admin/users/" (id) } { (text(name)) } },
            Kind::Admin => html! { span.quiet { "admin:" } (text(name)) },
            Kind::Relay => relay(id, name),
        }
    }
}

pub(super) fn relay(id: &str, region: Option<&str>) -> Markup {
    html! {
        a href={ "/admin/relays/" (id) } title=(id) { code { (words::short(id)) } }
        @if region.is_some() { " " span.quiet { (text(region)) } }
    }
}
