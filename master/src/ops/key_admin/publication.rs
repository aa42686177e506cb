//! The three places where the keys are published: the well-known route, DNS and a file.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use axum::Json;
use axum::extract::State;
use hickory_resolver::Resolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::RData;
use wavry_link::{Link, MasterUrl};
use wavry_protocol::api::KEY_DOCUMENT_PATH;
use wavry_protocol::{KeyDocument, PublicKey};
use wavry_service::files;

use crate::platform::core::Core;

const RECORD_PREFIX: &str = "v=wavry1 ";

/// The keys that sign leases, signed by the root key.
// It has no rate limit: it comes from memory, and a relay that cannot get it cannot start.
#[utoipa::path(get, path = "/.well-known/wavry-keys.json",
    responses((status = 200, description = "The key document", body = KeyDocument)))]
pub(super) async fn key_document(State(core): State<Arc<Core>>) -> Json<KeyDocument> {
    Json(core.keys.keyring().signers.document.clone())
}

pub(crate) fn dns_name(domain: &str) -> String {
    format!("_wavry-keys.{}.", domain.trim().trim_end_matches('.'))
}

/// It names only the root key, which vouches for the rest, so rotation leaves it true.
pub(crate) fn dns_record(root_key: &PublicKey) -> String {
    format!("{RECORD_PREFIX}root={root_key}")
}

pub(crate) fn read_document(path: &Path) -> Result<KeyDocument> {
    serde_json::from_str(&files::read_text(path)?)
        .with_context(|| format!("{} is not a key document", path.display()))
}

/// The key document, if all three places agree on it.
pub(crate) async fn check_publication(
    url: MasterUrl,
    domain: &str,
    dns_server: Option<SocketAddr>,
    file: &Path,
) -> Result<KeyDocument> {
    let served = Link::new(url)?.get(KEY_DOCUMENT_PATH).send::<KeyDocument>().await;
    let served = served.context("cannot get the master's key document")?;
    served.verify(&served.root_key, 0).context("the master's key document is bad")?;

    let (name, expected) = (dns_name(domain), dns_record(&served.root_key));
    let records = records(&name, dns_server).await;
    let records = records.with_context(|| format!("cannot get the TXT record of {name}"))?;
    ensure!(
        !records.is_empty() && records.iter().all(|record| *record == expected),
        "DNS disagrees with the master: {name} has {records:?}, and should have {expected:?}"
    );

    let (filed, file) = (read_document(file)?, file.display());
    filed
        .verify(&served.root_key, 0)
        .with_context(|| format!("{file} disagrees with the master"))?;
    ensure!(
        filed == served,
        "{file} disagrees with the master: it has serial {}, and the master has {}",
        filed.serial,
        served.serial
    );
    Ok(served)
}

async fn records(name: &str, server: Option<SocketAddr>) -> Result<Vec<String>> {
    let builder = match server {
        Some(server) => {
            let mut config = NameServerConfig::udp_and_tcp(server.ip());
            config.connections.iter_mut().for_each(|connection| connection.port = server.port());
            let config = ResolverConfig::from_name_servers(vec![config]);
            Resolver::builder_with_config(config, TokioRuntimeProvider::default())
        }
        None => Resolver::builder_tokio()?,
    };
    let found = builder.build()?.txt_lookup(name).await?;
    let texts = found.answers().iter().filter_map(|record| match &record.data {
        RData::TXT(txt) => Some(String::from_utf8_lossy(&txt.txt_data.concat()).into_owned()),
        _ => None,
    });
    Ok(texts.filter(|text| text.starts_with(RECORD_PREFIX)).collect())
}
