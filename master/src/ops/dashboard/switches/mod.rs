//! The kill switches, and the other changes that an admin must confirm.

mod catalogue;

use maud::{Markup, html};

pub(super) use self::catalogue::*;
use super::fields::link;
use super::{Failure, Outcome, PageRequest};

pub(super) struct Switch {
    /// The last step of its page's path.
    pub(super) name: &'static str,
    /// On the button that leads to its page.
    pub(super) label: &'static str,
    /// Its page's title, and the words on the button that sets it.
    pub(super) title: &'static str,
    pub(super) effects: &'static [&'static str],
    pub(super) done: &'static str,
    /// Whether it takes something away.
    pub(super) grave: bool,
    pub(super) target: Target,
    /// `{id}` in these two stands for the target.
    pub(super) route: &'static str,
    pub(super) body: &'static str,
    pub(super) inputs: &'static [Input],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    Service,
    User,
    Relay,
    Lease,
    Ban,
    /// Something that is known by its id alone, and what to call it.
    Other(&'static str),
}

#[derive(Clone, Copy)]
pub(super) enum Input {
    Reason,
    Message,
    Until,
    RevokeAll,
    Key,
}

impl Switch {
    pub(super) fn link(&self, request: &PageRequest, id: Option<&str>) -> String {
        link(
            &format!("/admin/confirm/{}", self.name),
            &[("id", id), ("back", Some(&request.here()))],
        )
    }

    /// Leads to the confirmation, for an admin who may give it.
    pub(super) fn button(&self, request: &PageRequest, id: Option<&str>) -> Markup {
        html! {
            @if request.me.may_change() {
                a.button.small.grave[self.grave] href=(self.link(request, id)) { (self.label) }
            }
        }
    }
}

pub(super) fn find(name: &str) -> Outcome<&'static Switch> {
    let switch = ALL.iter().find(|switch| switch.name == name);
    switch.ok_or_else(|| Failure::new(404, "there is no such switch"))
}
