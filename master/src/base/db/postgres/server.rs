//! Connecting to the server, as far as the end of TLS's handshake.

use std::io;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use rustls::CertificateError;
use rustls::pki_types::ServerName;
use socket2::SockRef;
use sqlx::postgres::PgConnectOptions;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

use super::tls::{self, Tls};
use super::{Parameters, keepalive, startup};

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub(super) struct Server {
    place: Place,
    pub(super) application_name: Option<String>,
}

enum Place {
    /// As in libpq, it has no TLS whatever the mode.
    Unix(PathBuf),
    Tcp {
        address: (String, u16),
        name: String,
        tls: Option<Tls>,
    },
}

impl Server {
    pub(super) fn new(options: &PgConnectOptions, parameters: &Parameters<'_>) -> Result<Self> {
        tls::refuse_other_safeguards(parameters)?;
        let (host, port) = (options.get_host(), options.get_port());
        let folder = options.get_socket().cloned();
        let place = match folder.or_else(|| host.starts_with('/').then(|| host.into())) {
            Some(folder) => Place::Unix(folder.join(format!(".s.PGSQL.{port}"))),
            None => {
                let name = host.trim_matches(['[', ']']).to_owned();
                let address = parameters.get(&["hostaddr"], "PGHOSTADDR").unwrap_or(name.clone());
                Place::Tcp { address: (address, port), name, tls: Tls::of(parameters)? }
            }
        };
        Ok(Self { place, application_name: options.get_application_name().map(str::to_owned) })
    }

    /// The `sslmode` with which sqlx would connect as [`Self::connect`] does, if there is one.
    pub(super) fn sqlx_mode(&self) -> Option<&'static str> {
        match &self.place {
            Place::Tcp { tls: Some(tls), .. } => tls.sqlx_mode(),
            Place::Tcp { tls: None, .. } | Place::Unix(_) => Some("disable"),
        }
    }

    pub(super) fn tcp_port(&self) -> Option<u16> {
        if let Place::Tcp { address: (_, port), .. } = self.place { Some(port) } else { None }
    }

    pub(super) async fn connect(&self) -> Result<Box<dyn Stream>> {
        let (address, name, tls) = match &self.place {
            Place::Unix(path) => {
                let stream = UnixStream::connect(path).await;
                return Ok(Box::new(stream.with_context(|| path.display().to_string())?));
            }
            Place::Tcp { address, name, tls } => (address, name, tls),
        };
        let mut stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        keepalive::set(&SockRef::from(&stream))?;
        let Some(tls) = tls else { return Ok(Box::new(stream)) };
        stream.write_all(&startup::SSL_REQUEST).await?;
        match stream.read_u8().await? {
            b'S' => {}
            b'N' if tls.required => bail!("the server has no TLS, which sslmode requires"),
            b'N' => return Ok(Box::new(stream)),
            _ => bail!("the server does not answer as PostgreSQL does"),
        }
        let name = ServerName::try_from(name.clone()).context("the host's name")?;
        let stream = tls.connector()?.connect(name, stream).await;
        Ok(Box::new(stream.map_err(|error| anyhow!("TLS failed: {error}{}", advice(&error)))?))
    }
}

fn advice(error: &io::Error) -> &'static str {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(CertificateError::Other(other)))
            if other.0.downcast_ref() == Some(&webpki::Error::UnsupportedCertVersion) =>
        {
            "; issue the server's certificate again, with a subjectAltName"
        }
        Some(rustls::Error::InvalidCertificate(_)) => {
            "; check the server's certificate against sslmode and sslrootcert"
        }
        _ => "",
    }
}
