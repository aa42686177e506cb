//! The part of the API that a record may name.

/// A path is the caller's own text and may hold ids, so a record names only one of these.
const AREAS: [&str; 6] = ["/v1/auth", "/v1/me", "/v1/leases", "/v1/ws", "/v1/relays", "/v1/admin"];

/// The part of the API that `path` is in.
pub(crate) fn area(path: &str) -> &'static str {
    AREAS.into_iter().find(|area| path.starts_with(area)).unwrap_or("/")
}
