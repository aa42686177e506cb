//! Reading `HTTPS_PROXY`, `ALL_PROXY` and `NO_PROXY`, as curl does.

use std::ffi::OsString;
use std::{fmt, io};

use percent_encoding::percent_decode_str;
use url::Host;

use super::bypass;

/// The first that is set and not empty counts.
const PROXY_VARIABLES: [&str; 4] = ["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"];
const BYPASS_VARIABLES: [&str; 2] = ["no_proxy", "NO_PROXY"];
const DEFAULT_PORT: u16 = 1080;

/// It has no `Debug`, so that the password cannot reach a log.
pub(in crate::dial) struct Proxy {
    variable: &'static str,
    pub(super) protocol: Protocol,
    pub(super) host: Host,
    pub(super) port: u16,
    pub(super) login: Option<Login>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    Http,
    /// This machine resolves names.
    Socks5,
    /// The proxy resolves them.
    Socks5h,
}

pub(super) struct Login {
    pub(super) user: Vec<u8>,
    pub(super) password: Vec<u8>,
}

impl Proxy {
    /// A setting that cannot be used is an error, and never a reason to go round the proxy.
    pub(super) fn choose(
        host: &Host,
        environment: impl Fn(&str) -> Option<OsString>,
    ) -> io::Result<Option<Self>> {
        let first_set = |variables: &[&'static str]| {
            let set =
                |variable| Some((variable, environment(variable).filter(|it| !it.is_empty())?));
            variables.iter().copied().find_map(set)
        };
        let Some((variable, value)) = first_set(&PROXY_VARIABLES) else { return Ok(None) };
        let (_, exceptions) = first_set(&BYPASS_VARIABLES).unwrap_or_default();
        if bypass::is_this_machine(host) || bypass::is_listed(host, &exceptions.to_string_lossy()) {
            return Ok(None);
        }
        let proxy =
            value.to_str().ok_or("it is not UTF-8").and_then(|it| Self::parse(variable, it));
        proxy.map(Some).map_err(|fault| {
            let text = format!("{variable} cannot be used, since {fault}");
            io::Error::new(io::ErrorKind::PermissionDenied, text)
        })
    }

    /// An error quotes nothing, since any part of a malformed value may be the password.
    fn parse(variable: &'static str, value: &str) -> Result<Self, &'static str> {
        let (scheme, rest) = value.trim().split_once("://").unwrap_or(("http", value.trim()));
        let protocol = match scheme.to_ascii_lowercase().as_str() {
            "http" => Protocol::Http,
            "socks5" => Protocol::Socks5,
            "socks5h" => Protocol::Socks5h,
            _ => return Err("its scheme is not http://, socks5:// or socks5h://"),
        };
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let address = rest.split('/').next().unwrap_or_default();
        let (host, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok().filter(|&port| port != 0)),
            None => (address, Some(DEFAULT_PORT)),
        };
        Ok(Self {
            variable,
            protocol,
            host: Host::parse(host).map_err(|_| "its host is no name or address")?,
            port: port.ok_or("its port is not a number from 1 to 65535")?,
            login: (!login.is_empty()).then(|| Login::parse(login)),
        })
    }
}

impl Login {
    fn parse(text: &str) -> Self {
        let (user, password) = text.split_once(':').unwrap_or((text, ""));
        let [user, password] = [user, password].map(|it| percent_decode_str(it).collect());
        Self { user, password }
    }

    /// What a proxy did that was not content with `login`.
    pub(super) fn refusal(login: Option<&Self>) -> &'static str {
        match login {
            Some(_) => "refused the user name and password",
            None => "wants a user name and password",
        }
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { variable, host, port, .. } = self;
        let kind = if self.protocol == Protocol::Http { "HTTP" } else { "SOCKS5" };
        write!(f, "the {kind} proxy in {variable} ({host}:{port})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(host: &str, set: &[(&str, &str)]) -> io::Result<Option<String>> {
        let environment = |name: &str| set.iter().find(|it| it.0 == name).map(|it| it.1.into());
        Ok(Proxy::choose(&Host::parse(host).unwrap(), environment)?.map(|it| it.to_string()))
    }

    #[test]
    fn lower_case_comes_first_then_https_and_an_empty_value_is_none() {
        let mut set = PROXY_VARIABLES.map(|variable| (variable, "proxy"));
        for (at, variable) in PROXY_VARIABLES.into_iter().enumerate() {
            let expected = format!("the HTTP proxy in {variable} (proxy:1080)");
            assert_eq!(choose("a.example", &set).unwrap(), Some(expected));
            set[at].1 = "";
        }
        assert_eq!(choose("a.example", &set).unwrap(), None);
        assert_eq!(choose("a.example", &[("http_proxy", "proxy")]).unwrap(), None);
    }

    #[test]
    fn every_usual_form_is_read() {
        for (value, protocol, address) in [
            ("proxy:3128", Protocol::Http, "proxy:3128"),
            (" HTTP://Proxy:80/ ", Protocol::Http, "proxy:80"),
            ("socks5://[::1]", Protocol::Socks5, "[::1]:1080"),
            ("socks5h://u:p@[::1]:9/path", Protocol::Socks5h, "[::1]:9"),
        ] {
            let it = Proxy::parse("", value).unwrap();
            assert_eq!(
                (it.protocol, format!("{}:{}", it.host, it.port)),
                (protocol, address.into())
            );
        }
        let login = Proxy::parse("", "CORP%5Cada:p%40:/#@%ff@proxy:1").unwrap().login.unwrap();
        assert_eq!((&login.user[..], &login.password[..]), (&b"CORP\\ada"[..], &b"p@:/#@\xff"[..]));
    }

    #[test]
    fn a_value_that_cannot_be_used_is_an_error_that_does_not_quote_it() {
        for value in
            ["https://a:hunter2@p", "a:hunter2", "a:hunter2://@p", "a:hunter2@", "p:0", " "]
        {
            let error = choose("a.example", &[("HTTPS_PROXY", value)]).unwrap_err();
            let text = error.to_string();
            assert_eq!(error.kind(), io::ErrorKind::PermissionDenied);
            assert!(text.starts_with("HTTPS_PROXY cannot") && !text.contains("hunter2"), "{text}");
        }
    }

    #[test]
    fn loopback_and_listed_hosts_are_never_proxied() {
        let set = [("ALL_PROXY", "nonsense://"), ("no_proxy", "a.example"), ("NO_PROXY", "*")];
        for host in
            ["localhost", "a.LOCALHOST.", "127.9.0.1", "[::1]", "[::ffff:7f00:1]", "a.example"]
        {
            assert_eq!(choose(host, &set).unwrap(), None, "{host}");
        }
        assert!(choose("localhost.example", &set).is_err());
    }
}
