//! Letting another user reach a host.

use crate::Timestamp;

json! {
    /// The body of `POST /v1/shares`.
    pub struct NewShare {
        /// The name of one of the caller's hosts.
        pub host: String,
        /// Who may reach it.
        pub username: String,
    }

    /// The body of `DELETE /v1/shares`.
    pub struct EndShare {
        /// One of the caller's hosts, or `owner/name` for one that is shared with the caller.
        pub host: String,
        /// Who is to lose access; the caller, if null.
        pub username: Option<String>,
    }

    /// One user's access to one of the caller's hosts.
    pub struct Share {
        /// The host as that user asks for it: `owner/name`.
        pub host: String,
        /// The user.
        pub username: String,
        /// When it was granted.
        pub shared_at: Timestamp,
    }

    /// A host that the caller may reach.
    pub struct ReachableHost {
        /// What to ask for: `name` for the caller's own, and `owner/name` for another's.
        pub name: String,
        /// Its owner's username.
        pub owner: String,
        /// Whether it is online.
        pub online: bool,
    }
}
