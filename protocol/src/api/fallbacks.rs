//! The ways to a relay besides its UDP addresses, for peers that cannot use those.

use serde::{Deserialize, Serialize};

json! {
    /// How else to reach a relay. A reader uses at most eight of each.
    #[derive(Default)]
    #[serde(default)]
    #[non_exhaustive]
    pub struct Fallbacks {
        /// Where it takes WebSockets: `HOST:PORT`, `:PORT` as for UDP, or `master` for the
        /// master's own URL.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        pub tcp: Vec<String>,
        /// Its UDP addresses on the master's own network, for a peer there whose router does not
        /// let it reach the public ones.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        pub local: Vec<String>,
    }
}

impl Fallbacks {
    /// In [`Fallbacks::tcp`], stands for the URL at which the peer reaches the master.
    pub const MASTER: &str = "master";

    /// Whether there is no other way.
    pub fn is_empty(&self) -> bool {
        self.tcp.is_empty() && self.local.is_empty()
    }
}

/// A JSON object that names a relay, with `fallbacks` as one more member.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct WithFallbacks<T> {
    /// The other members.
    #[serde(flatten)]
    pub inner: T,
    /// How else to reach the relay.
    #[serde(default, skip_serializing_if = "Fallbacks::is_empty")]
    pub fallbacks: Fallbacks,
}

impl<T> WithFallbacks<T> {
    /// Joins the two.
    pub fn new(inner: T, fallbacks: Fallbacks) -> Self {
        Self { inner, fallbacks }
    }
}
