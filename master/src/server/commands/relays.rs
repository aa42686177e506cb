//! `wavry-master url` and `enroll`: what a relay needs for its first start.

use std::path::Path;

use anyhow::Result;
use serde_json::json;
use wavry_service::files;

use super::open_master;
use crate::auth::invites;
use crate::base::settings::Settings;
use crate::platform::core::Core;
use crate::platform::http::Endpoint;

pub(super) async fn url(settings: Settings, local: bool) -> Result<()> {
    let core = open_master(settings).await?;
    core.db.close().await;
    let endpoint = endpoint(&core)?;
    println!("{}", if local { &endpoint.lasting_local_url } else { &endpoint.url });
    if let Some(advice) = endpoint.other_url().filter(|_| !local) {
        eprintln!("note: {advice}");
    }
    Ok(())
}

pub(super) async fn enroll(settings: Settings, folder: Option<&Path>) -> Result<()> {
    let core = open_master(settings).await?;
    let outcome = write_enrollment(&core, folder).await;
    core.db.close().await;
    outcome
}

async fn write_enrollment(core: &Core, folder: Option<&Path>) -> Result<()> {
    let Some(folder) = folder else {
        println!("{}", invites::enroll_token(core).await?.expose());
        return Ok(());
    };
    let (url, folder) = (endpoint(core)?.url.to_string(), std::path::absolute(folder)?);
    let [token, config] = ["enroll.token", "relay.toml"].map(|name| folder.join(name));
    files::create_private_dir(&folder)?;
    files::write_private(&token, invites::enroll_token(core).await?.expose().as_bytes())?;
    // A JSON string is a TOML string too.
    let (url, token) = (json!(url), serde_json::to_string(&token)?);
    let text = format!("master = {url}\nenroll_token_file = {token}\n");
    files::write_private(&config, text.as_bytes())?;
    println!("Run one relay with --config {}", config.display());
    Ok(())
}

fn endpoint(core: &Core) -> Result<Endpoint> {
    let settings = &core.policy().settings;
    Endpoint::new(settings, settings.listen, &core.keys.certificate())
}
