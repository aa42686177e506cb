//! Mail, over SMTP.

use std::error::Error as _;
use std::net::IpAddr;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use lettre::address::Envelope;
use lettre::message::Mailbox;
use lettre::message::header::{ContentType, HeaderName, HeaderValue, MIME_VERSION_1_0};
use lettre::transport::smtp::authentication::Credentials;
use lettre::transport::smtp::client::{Tls, TlsParameters};
use lettre::transport::smtp::extension::ClientId;
use lettre::{Address, AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};
use url::Url;
use uuid::Uuid;
use wavry_link::MasterUrl;
use wavry_protocol::Secret;
use wavry_service::files;

use super::{SEND_TIMEOUT, reply, turned_down, undelivered};
use crate::base::error::ApiError;
use crate::base::settings::CourierSettings;

pub(crate) struct Mailer {
    transport: AsyncSmtpTransport<Tokio1Executor>,
    from: Mailbox,
    /// The password in each form that the server gets it, and so might repeat.
    secrets: Vec<Secret>,
    username: Option<String>,
    host: String,
}

struct Server {
    host: String,
    port: u16,
    security: Security,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Security {
    Tls,
    StartTls,
    Loopback,
}

impl Mailer {
    pub(super) fn new(settings: &CourierSettings, url: Option<&MasterUrl>) -> Result<Option<Self>> {
        let server = settings.smtp_url.as_deref().map(Server::parse).transpose();
        server.context("smtp_url")?.map(|server| Self::at(server, settings, url)).transpose()
    }

    fn at(
        Server { host, port, security }: Server,
        settings: &CourierSettings,
        url: Option<&MasterUrl>,
    ) -> Result<Self> {
        let from = settings.mail_from.as_deref().context("smtp_url needs mail_from too")?;
        let from: Mailbox =
            from.trim().parse().context("mail_from is not an address like wavry@example.com")?;
        // lettre takes the process's provider. A program that has chosen one keeps it.
        let _ = wavry_link::client_provider().install_default();
        let parameters = || TlsParameters::new(host.clone()).context("smtp_url");
        let tls = match security {
            Security::Tls => Tls::Wrapper(parameters()?),
            Security::StartTls => Tls::Required(parameters()?),
            Security::Loopback => Tls::None,
        };
        let builder = AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(&host)
            .port(port)
            .tls(tls)
            .hello_name(greeting(url, &from.email));
        let mut secrets = Vec::new();
        let builder = match (&settings.smtp_username, &settings.smtp_password_file) {
            (Some(name), Some(file)) => {
                let password = files::read_secret(file).context("smtp_password_file")?;
                let plain = Secret::from(format!("\0{name}\0{}", password.expose()));
                let encode = |it: &Secret| BASE64_STANDARD_NO_PAD.encode(it.expose()).into();
                secrets = vec![encode(&plain), encode(&password), password.clone()];
                builder.credentials(Credentials::new(name.clone(), password.expose().into()))
            }
            (None, None) => builder,
            _ => bail!("give both smtp_username and smtp_password_file, or neither"),
        };
        let username = settings.smtp_username.clone();
        Ok(Self { transport: builder.build(), from, secrets, username, host })
    }

    /// Sends plain text. The address is the only header that a user has any say in.
    pub(crate) async fn send(
        &self,
        to: &str,
        subject: &'static str,
        text: String,
    ) -> Result<(), ApiError> {
        let to: Address = to.parse().map_err(|_| {
            ApiError::new(400, "invalid_email", "mail cannot be sent to this account's address")
        })?;
        let envelope = Envelope::new(Some(self.from.email.clone()), vec![to.clone()]);
        let message = Message::builder()
            .envelope(envelope.map_err(ApiError::internal)?)
            .message_id(Some(format!("<{}@{}>", Uuid::new_v4(), self.from.email.domain())))
            .from(self.from.clone())
            .to(to.clone().into())
            .subject(subject)
            // RFC 3834: no out-of-office reply is wanted.
            .raw_header(HeaderValue::new(
                HeaderName::new_from_ascii_str("Auto-Submitted"),
                "auto-generated".into(),
            ))
            .header(MIME_VERSION_1_0)
            .header(ContentType::TEXT_PLAIN)
            .body(text.clone())
            .map_err(ApiError::internal)?;
        let cause = match tokio::time::timeout(SEND_TIMEOUT, self.transport.send(message)).await {
            Ok(Ok(_)) => return Ok(()),
            Ok(Err(error)) => match error.status() {
                Some(status) => {
                    let said = error.source().map(ToString::to_string).unwrap_or_default();
                    let secrets: Vec<_> = self.secrets.iter().map(Secret::expose).collect();
                    let users: Vec<&str> =
                        [to.as_ref()].into_iter().chain(self.username.as_deref()).collect();
                    let private = reply::Private {
                        users: &users,
                        message: &text,
                        secrets: &secrets,
                        host: &self.host,
                    };
                    let reply::Quote { logged, told } = reply::redact(&said, &private);
                    let [logged, told] =
                        [logged, told].map(|it| format!("the mail server answered {status} {it}"));
                    return Err(turned_down("mail", logged.trim_end(), told.trim_end()));
                }
                None if error.is_response() => "the server's answer is not SMTP".into(),
                None => error.to_string(),
            },
            Err(_) => "the server did not answer in time".into(),
        };
        Err(undelivered("mail", &cause))
    }
}

/// The name for `EHLO`: the master's public one, or else the sender's domain. Large providers
/// refuse lettre's default, which is the loopback address.
fn greeting(public_url: Option<&MasterUrl>, from: &Address) -> ClientId {
    let host = public_url.map_or(from.domain(), MasterUrl::host);
    match host.trim_matches(['[', ']']).parse().map(|ip: IpAddr| ip.to_canonical()) {
        Ok(ip) if ip.is_loopback() && public_url.is_some() => greeting(None, from),
        Ok(IpAddr::V4(ip)) => ClientId::Ipv4(ip),
        Ok(IpAddr::V6(ip)) => ClientId::Ipv6(ip),
        // Parsing turns an international name into ASCII.
        Err(_) => ClientId::Domain(
            url::Host::parse(host.trim_end_matches('.')).map_or(host.into(), |it| it.to_string()),
        ),
    }
}

impl Server {
    fn parse(text: &str) -> Result<Self> {
        const FORM: &str = "expected smtps://HOST[:PORT] or smtp://HOST[:PORT]";
        let url = Url::parse(text.trim()).context(FORM)?;
        ensure!(
            url.username().is_empty() && url.password().is_none(),
            "it takes no name or password; use smtp_username and smtp_password_file"
        );
        ensure!(matches!(url.path(), "" | "/") && url.query().is_none(), FORM);
        let host = url.host_str().context(FORM)?.trim_matches(['[', ']']).to_ascii_lowercase();
        let loopback = host == "localhost"
            || host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback());
        let (security, usual_port) = match url.scheme() {
            "smtps" => (Security::Tls, 465),
            "smtp" if loopback => (Security::Loopback, 25),
            "smtp" => (Security::StartTls, 587),
            _ => bail!(FORM),
        };
        Ok(Self { host, port: url.port().unwrap_or(usual_port), security })
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    #[test]
    fn mail_goes_without_tls_only_to_loopback() {
        for (url, security, port) in [
            ("smtp://127.0.0.1:2525", Security::Loopback, 2525),
            ("smtp://[::1]", Security::Loopback, 25),
            ("smtp://LocalHost/", Security::Loopback, 25),
            ("smtp://localhost.example", Security::StartTls, 587),
            ("smtp://127.0.0.1.example:25", Security::StartTls, 25),
            ("smtp://192.0.2.1", Security::StartTls, 587),
            ("smtps://localhost", Security::Tls, 465),
        ] {
            let server = Server::parse(url).unwrap();
            assert_eq!((server.security, server.port), (security, port), "{url}");
        }
        for url in [
            "mail.example:25",
            "http://a.example",
            "smtp://a:b@a.example",
            "smtp://a.example?tls=no",
        ] {
            assert!(Server::parse(url).is_err(), "{url}");
        }
    }

    #[test]
    fn the_greeting_is_the_public_name_or_else_the_senders_domain() {
        let from = "wavry@bücher.example".parse().unwrap();
        for (url, name) in [
            (Some("https://Master.example.:7443/wavry"), "master.example"),
            (Some("https://192.0.2.1"), "[192.0.2.1]"),
            (Some("https://[2001:db8::1]"), "[IPv6:2001:db8::1]"),
            (Some("http://127.0.0.1:7443"), "xn--bcher-kva.example"),
            (None, "xn--bcher-kva.example"),
        ] {
            let url = url.map(|url| url.parse().unwrap());
            assert_eq!(greeting(url.as_ref(), &from).to_string(), name);
        }
    }

    #[tokio::test]
    async fn a_server_that_does_not_offer_starttls_is_told_nothing() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let mut settings = crate::base::settings::Settings::default().couriers;
        settings.mail_from = Some("wavry@example.com".into());
        let server = Server { host: "127.0.0.1".into(), port, security: Security::StartTls };
        let mailer = Mailer::at(server, &settings, None).unwrap();
        let listen = async {
            let (mut stream, _) = listener.accept().await.unwrap();
            let (mut heard, mut answer) = (Vec::new(), "220 hello\r\n");
            while stream.write_all(answer.as_bytes()).await.is_ok()
                && stream.read_buf(&mut heard).await.is_ok_and(|read| read > 0)
            {
                answer = "250 ok\r\n";
            }
            String::from_utf8(heard).unwrap()
        };
        let (sent, heard) =
            tokio::join!(mailer.send("ada@example.com", "Hello", "hello".into()), listen);
        assert_eq!(sent.unwrap_err().code(), "not_sent");
        assert!(heard.starts_with("EHLO") && !heard.contains('@'), "{heard}");
    }
}
