//! What a user reads: the mail, and the page that its link leads to.

use axum::http::header;
use axum::response::{Html, IntoResponse};
use wavry_protocol::{DeviceId, Secret};

use super::tickets;

pub(super) const SUBJECT: &str = "Recovering your Wavry account";

const PAGE: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<title>Recovering your Wavry account</title>
<h1>Recovering your Wavry account</h1>
<p>Opening this page has changed nothing.
<p>On the device where you ran <code>wavry recover</code>, paste this page's whole address when it
asks for the link. If that command has ended, run <code>wavry recover finish</code> there.
<p>If you did not ask for this, give the link to nobody. Someone has your password: on one of your
devices, run <code>wavry account password</code>.
</html>
"#;

/// The token is in the link's fragment, which browsers and mail scanners send to no server. The
/// device goes by its id, since whoever has the password chooses its name.
pub(super) fn text(page: &str, device: DeviceId, token: &Secret) -> String {
    let (token, minutes) = (token.expose(), tickets::LIFE.as_secs() / 60);
    format!(
        "\
A device has logged in to your Wavry account, and asks to take the place
of all your others. Its id is

    {device}

If `wavry recover` showed you that id, paste this link when it asks:

    {page}#{token}

It works once, on that device, for {minutes} minutes. Opening it does nothing.

If you did not ask for this, give the link to nobody. Someone has your
password: on one of your devices, run `wavry account password`, and
`wavry device remove` with that id.
"
    )
}

/// Where the link in a recovery mail leads. It says what to run, and changes nothing.
#[utoipa::path(get, path = "/recover",
    responses((status = 200, description = "A fixed page", content_type = "text/html")))]
pub(super) async fn recovery_page() -> impl IntoResponse {
    ([(header::CONTENT_SECURITY_POLICY, "default-src 'none'; frame-ancestors 'none'")], Html(PAGE))
}
