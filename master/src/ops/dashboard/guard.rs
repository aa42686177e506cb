//! What keeps other sites from reading, framing or driving the dashboard.

use axum::http::{HeaderMap, HeaderValue};
use axum::response::Response;

use super::{Failure, Outcome};

const POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; \
                      base-uri 'none'; frame-ancestors 'none'";

pub(super) fn harden(mut response: Response) -> Response {
    for (name, value) in [
        ("content-security-policy", POLICY),
        ("x-content-type-options", "nosniff"),
        ("x-frame-options", "DENY"),
        ("referrer-policy", "no-referrer"),
        ("cross-origin-opener-policy", "same-origin"),
        ("cross-origin-resource-policy", "same-origin"),
        ("cache-control", "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Refuses a form unless the browser says that it came from this origin.
///
/// `Sec-Fetch-Site` comes first: under `no-referrer` browsers give our own forms `Origin: null`,
/// and a proxy may rewrite `Host`.
pub(super) fn check_origin(headers: &HeaderMap) -> Outcome<()> {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let origin = text("origin").and_then(|origin| origin.split_once("://")).map(|(_, host)| host);
    match (text("sec-fetch-site"), origin) {
        (Some("same-origin"), _) => Ok(()),
        (None, Some(host)) if Some(host) == text("host") => Ok(()),
        (None, None) => Err(Failure::new(
            403,
            "the browser did not say which site this form came from; use one that sends \
             Sec-Fetch-Site, and let any proxy pass that header on",
        )),
        _ => Err(Failure::new(403, "this form came from another site, so nothing was done")),
    }
}
