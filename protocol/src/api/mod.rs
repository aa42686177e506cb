//! The JSON of the master's HTTP API and WebSockets. Readers ignore unknown fields.
//!
//! A program may make these structs by a literal, so none gains a field. New JSON goes in new
//! types, which are `#[non_exhaustive]`.

/// Declares types that travel as JSON.
macro_rules! json {
    ($($(#[$meta:meta])* pub $kind:ident $name:ident { $($body:tt)* })*) => {$(
        #[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        #[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
        $(#[$meta])*
        pub $kind $name { $($body)* }
    )*};
}

mod accounts;
mod factors;
mod fallbacks;
mod feedback;
mod fleet;
mod leases;
mod recovery;
mod ring;
mod shares;

pub use accounts::*;
pub use factors::*;
pub use fallbacks::*;
pub use feedback::*;
pub use fleet::*;
pub use leases::*;
pub use recovery::*;
pub use ring::*;
pub use shares::*;

/// Where the master publishes its [`KeyDocument`](crate::KeyDocument).
pub const KEY_DOCUMENT_PATH: &str = "/.well-known/wavry-keys.json";

json! {
    /// An error, as an RFC 9457 problem document.
    pub struct Problem {
        /// The name of the HTTP status.
        pub title: String,
        /// The HTTP status.
        pub status: u16,
        /// A stable snake_case name, for programs.
        pub code: String,
        /// What happened and what to do, for people.
        pub detail: String,
    }
}
