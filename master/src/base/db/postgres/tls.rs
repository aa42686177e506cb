//! What `sslmode` and its fellows mean, by libpq's rules.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use sqlx::postgres::PgSslMode::{self, Allow, Disable, Prefer, Require, VerifyCa, VerifyFull};
use tokio_rustls::TlsConnector;
use wavry_link::ServerCheck;
use wavry_protocol::Secret;
use wavry_service::files;
use zeroize::Zeroizing;

use super::Parameters;

/// Each parameter's name in libpq, and then in sqlx.
const MODE: &[&str] = &["sslmode", "ssl-mode"];
const ROOTS: &[&str] = &["sslrootcert", "ssl-root-cert", "ssl-ca"];
const CHAIN: &[&str] = &["sslcert", "ssl-cert"];
const KEY: &[&str] = &["sslkey", "ssl-key"];
const REQUIRED: &[&str] = &["ssl", "requiressl"];
const UNUSED: &[&str] = &["sslpassword", "channel_binding", "gssencmode", "require_auth"];

pub(super) fn is_parameter(name: &str) -> bool {
    [MODE, ROOTS, CHAIN, KEY, REQUIRED, UNUSED].iter().any(|names| names.contains(&name))
}

/// How a connection is secured, if the server has TLS.
pub(super) struct Tls {
    /// Whether a server that has none is refused.
    pub(super) required: bool,
    verify: Verify,
    /// The client's certificate and key.
    identity: Option<(String, Secret)>,
}

#[derive(Debug, PartialEq)]
enum Verify {
    Nothing,
    System,
    Issuer(String),
    IssuerAndName(String),
}

impl Tls {
    /// `None` if TLS is not to be tried.
    pub(super) fn of(parameters: &Parameters<'_>) -> Result<Option<Self>> {
        let roots = parameters.get(ROOTS, "PGSSLROOTCERT");
        let is_system = roots.as_deref() == Some("system");
        let binding = parameters.get(&["channel_binding"], "PGCHANNELBINDING");
        let mode = match mode(parameters, is_system)? {
            mode if is_optional(binding) => mode,
            Disable | Allow => bail!("channel_binding is required, but sslmode turns TLS off"),
            // There is no channel binding here. A full check also keeps out a server in the middle.
            _ => VerifyFull,
        };
        let usual = || {
            let path = format!("{}/.postgresql/root.crt", (parameters.variable)("HOME")?);
            Path::new(&path).exists().then_some(path)
        };
        let verify = match (mode, roots.or_else(usual)) {
            (VerifyFull, None) => Verify::System,
            (VerifyFull, _) if is_system => Verify::System,
            _ if is_system => bail!("sslrootcert=system needs sslmode=verify-full"),
            (Disable | Allow, _) => return Ok(None),
            (VerifyFull, Some(roots)) => Verify::IssuerAndName(roots),
            (Prefer | Require | VerifyCa, Some(roots)) => Verify::Issuer(roots),
            (VerifyCa, None) => bail!(
                "sslmode=verify-ca needs sslrootcert, since public authorities vouch for anyone \
                 under some name; give it, or use verify-full"
            ),
            (Prefer | Require, None) => Verify::Nothing,
        };
        for (name, variable) in [("sslcrl", "PGSSLCRL"), ("sslcrldir", "PGSSLCRLDIR")] {
            ensure!(
                parameters.get(&[name], variable).is_none(),
                "{name} is set, but the master cannot check revocation lists"
            );
        }
        let identity = match (parameters.get(CHAIN, "PGSSLCERT"), parameters.get(KEY, "PGSSLKEY")) {
            (Some(chain), Some(key)) => Some((chain, key.into())),
            (None, None) => None,
            _ => bail!("give both sslcert and sslkey, or neither"),
        };
        Ok(Some(Self { required: !matches!(mode, Prefer), verify, identity }))
    }

    /// `None` if there is a certificate to check or to show, which is never left to sqlx.
    pub(super) fn sqlx_mode(&self) -> Option<&'static str> {
        let mode = if self.required { "require" } else { "prefer" };
        (self.verify == Verify::Nothing && self.identity.is_none()).then_some(mode)
    }

    /// Reads the files afresh, so that they can be replaced under a running master.
    pub(super) fn connector(&self) -> Result<TlsConnector> {
        let check = match &self.verify {
            Verify::Nothing => ServerCheck::Nothing,
            Verify::System => ServerCheck::system(),
            Verify::Issuer(roots) => ServerCheck::Issuer(authorities(roots)?),
            Verify::IssuerAndName(roots) => ServerCheck::IssuerAndName(authorities(roots)?),
        };
        let config = match &self.identity {
            None => check.client()?.with_no_client_auth(),
            Some((chain, key)) => {
                // The parser's own error may quote a line of the key.
                let key = pem(key.expose()).context("sslkey")?;
                let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).ok();
                let key = key.context("sslkey holds no unencrypted private key in PEM")?;
                let chain = certificates(chain).context("sslcert")?;
                check.client()?.with_client_auth_cert(chain, key).context("sslcert and sslkey")?
            }
        };
        Ok(Arc::new(config).into())
    }
}

fn mode(parameters: &Parameters<'_>, is_system: bool) -> Result<PgSslMode> {
    // An empty one in the URL is an error, and must not hide the variable.
    let mode = match parameters.in_url(MODE).or_else(|| parameters.get(&[], "PGSSLMODE")) {
        Some(mode) => mode
            .parse::<PgSslMode>()
            .ok()
            .context("sslmode must be disable, allow, prefer, require, verify-ca or verify-full")?,
        None if is_system => VerifyFull,
        None => match parameters.get(REQUIRED, "PGREQUIRESSL").as_deref() {
            Some("1" | "true") => Require,
            _ => Prefer,
        },
    };
    match (parameters.in_url(REQUIRED).as_deref(), mode) {
        (Some("1" | "true"), Disable | Allow | Prefer) => Ok(Require),
        (None | Some("1" | "true" | "0" | "false"), _) => Ok(mode),
        _ => bail!("ssl and requiressl must be true or false; or use sslmode"),
    }
}

/// Refuses what libpq would insist on, with or without TLS, and the master cannot.
pub(super) fn refuse_other_safeguards(parameters: &Parameters<'_>) -> Result<()> {
    ensure!(
        parameters.get(&["require_auth"], "PGREQUIREAUTH").is_none(),
        "require_auth is set, but the master cannot limit how the server asks for the password; \
         unset it, and use sslmode=verify-full"
    );
    ensure!(
        is_optional(parameters.get(&["gssencmode"], "PGGSSENCMODE")),
        "gssencmode is required, but the master has no GSSAPI; unset it, and use \
         sslmode=verify-full"
    );
    Ok(())
}

fn is_optional(safeguard: Option<String>) -> bool {
    matches!(safeguard.as_deref(), None | Some("disable" | "prefer"))
}

fn authorities(source: &str) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(source).context("sslrootcert")?);
    ensure!(!roots.is_empty(), "sslrootcert holds no certificate in PEM");
    Ok(roots)
}

fn certificates(source: &str) -> Result<Vec<CertificateDer<'static>>> {
    let found: Result<_, _> = CertificateDer::pem_slice_iter(pem(source)?.as_bytes()).collect();
    found.ok().context("it is not PEM")
}

/// `source` is a file's path, or, as sqlx allows, the text itself.
fn pem(source: &str) -> Result<Zeroizing<String>> {
    match source.contains("-----BEGIN") {
        true => Ok(source.to_owned().into()),
        false => files::read_text(Path::new(source)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(query: &str, variables: &[(&str, &str)]) -> Result<Option<(bool, Verify)>, String> {
        let url = format!("postgres://db.example/wavry?{query}").parse().unwrap();
        let variable = |name: &str| Some(variables.iter().find(|it| it.0 == name)?.1.to_owned());
        let parameters = Parameters { url: &url, variable: &variable };
        let tls = refuse_other_safeguards(&parameters).and_then(|()| Tls::of(&parameters));
        tls.map(|tls| tls.map(|tls| (tls.required, tls.verify))).map_err(|it| it.to_string())
    }

    #[test]
    fn every_spelling_of_a_mode_and_its_roots_means_what_it_does_to_libpq() {
        let (issuer, full) = (|| Verify::Issuer("F".into()), || Verify::IssuerAndName("F".into()));
        let both = [("PGSSLMODE", "require"), ("PGSSLROOTCERT", "F")];
        for (query, variables, meaning) in [
            ("", &[][..], Some((false, Verify::Nothing))),
            ("sslmode=disable", &both, None),
            ("sslmode=require", &[], Some((true, Verify::Nothing))),
            ("ssl=true", &[], Some((true, Verify::Nothing))),
            ("ssl=true", &[("PGSSLMODE", "disable")], Some((true, Verify::Nothing))),
            ("requiressl=1", &[("PGSSLMODE", "prefer")], Some((true, Verify::Nothing))),
            ("ssl=true", &[("PGSSLMODE", "verify-full")], Some((true, Verify::System))),
            ("channel_binding=prefer&gssencmode=disable", &[], Some((false, Verify::Nothing))),
            ("sslmode=require&channel_binding=require", &[], Some((true, Verify::System))),
            ("sslrootcert=F", &[], Some((false, issuer()))),
            ("sslmode=require&sslrootcert=F", &[], Some((true, issuer()))),
            ("ssl-mode=REQUIRE&ssl-ca=F", &[], Some((true, issuer()))),
            ("", &both, Some((true, issuer()))),
            ("sslmode=verify-ca&sslrootcert=G&ssl-root-cert=F", &[], Some((true, issuer()))),
            ("sslmode=verify-full", &both, Some((true, full()))),
            ("sslmode=verify-full", &[], Some((true, Verify::System))),
            ("sslrootcert=system", &[], Some((true, Verify::System))),
        ] {
            assert_eq!(read(query, variables), Ok(meaning), "{query}");
        }
    }

    #[test]
    fn the_roots_in_the_home_folder_count_if_they_are_there() {
        let home = tempfile::tempdir().unwrap();
        let verify = || read("sslmode=require", &[("HOME", home.path().to_str().unwrap())]);
        assert_eq!(verify(), Ok(Some((true, Verify::Nothing))));
        let roots = home.path().join(".postgresql/root.crt");
        std::fs::create_dir_all(roots.parent().unwrap()).unwrap();
        std::fs::write(&roots, "").unwrap();
        assert_eq!(verify(), Ok(Some((true, Verify::Issuer(roots.display().to_string())))));
    }

    #[test]
    fn what_would_check_less_than_it_seems_to_is_refused() {
        for (query, variables, words) in [
            ("sslmode=verify-ca", &[][..], "needs sslrootcert"),
            ("sslmode=require&sslrootcert=system", &[], "needs sslmode=verify-full"),
            ("", &[("PGSSLMODE", "verify_full")], "sslmode must be"),
            ("sslmode=verify-full&sslcrl=F", &[], "revocation"),
            ("sslmode=", &[("PGSSLMODE", "verify-full")], "sslmode must be"),
            ("ssl=yes", &[], "true or false"),
            ("sslmode=disable", &[("PGCHANNELBINDING", "require")], "channel_binding"),
            ("require_auth=scram-sha-256", &[], "require_auth"),
            ("", &[("PGREQUIREAUTH", "scram-sha-256")], "require_auth"),
            ("gssencmode=require", &[], "gssencmode"),
            ("", &[("PGGSSENCMODE", "require")], "gssencmode"),
            ("sslcert=F", &[], "both sslcert and sslkey"),
        ] {
            assert!(read(query, variables).unwrap_err().contains(words), "{query}");
        }
    }
}
