//! Reaching PostgreSQL.
//!
//! sqlx's `Any` driver takes only a URL, and no URL stops it from trusting every public authority,
//! or from sending a parameter that PgBouncer refuses. Where that matters it talks to a [`Bridge`]
//! in this process, which makes the real connections. Otherwise it connects by itself, since the
//! bridge costs CPU.

mod bridge;
mod keepalive;
mod server;
mod startup;
mod tls;

use anyhow::{Result, ensure};
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Connection, PgConnection, Row, raw_sql};
use tracing::warn;
use url::Url;
use wavry_protocol::Secret;

use self::bridge::Bridge;
use self::server::Server;

/// The way to one database, open for as long as this lives.
pub(super) struct Postgres {
    /// What to give sqlx.
    pub(super) url: Secret,
    route: Route,
}

enum Route {
    /// With no port, it is a Unix socket.
    Direct {
        port: Option<u16>,
    },
    Bridged {
        _bridge: Bridge,
    },
}

impl Postgres {
    pub(super) async fn open(url: &Secret) -> Result<Self> {
        let url = Url::parse(url.expose())?;
        let parameters = Parameters { url: &url, variable: &|name| std::env::var(name).ok() };
        let options = PgConnectOptions::from_url(&parameters.for_sqlx())?;
        let server = Server::new(&options, &parameters)?;
        let postgres = match direct(&server, &parameters).await {
            Some(url) => Self { url, route: Route::Direct { port: server.tcp_port() } },
            None => {
                let bridge = Bridge::open(server).await?;
                let url = through(&bridge, &options, &parameters);
                Self { url, route: Route::Bridged { _bridge: bridge } }
            }
        };
        postgres.check_sessions().await?;
        Ok(postgres)
    }

    /// Sets the keep-alive of a connection that sqlx has just made. The bridge sets its own.
    pub(super) async fn prepare_connection(&self) {
        let Route::Direct { port: Some(port) } = self.route else { return };
        let set = tokio::task::spawn_blocking(move || keepalive::set_on_connections_to(port));
        if let Ok(Err(error)) = set.await {
            warn!(%error, "cannot set a keep-alive, so a lost database may go unnoticed");
        }
    }

    /// A pooler in transaction mode would lose notifications without a word. It shows itself by
    /// giving two connections one server process, or one connection two.
    ///
    /// This also finds out why connecting fails, where a pool would say only that time ran out.
    async fn check_sessions(&self) -> Result<()> {
        async fn process(db: &mut PgConnection) -> sqlx::Result<i32> {
            raw_sql("SELECT pg_backend_pid()").fetch_one(db).await?.try_get(0)
        }
        let connect = || PgConnection::connect(self.url.expose());
        let (mut one, mut other) =
            (connect().await.map_err(plain)?, connect().await.map_err(plain)?);
        for db in [&mut one, &mut other] {
            // Some poolers give a connection a session of its own once it listens. A standby
            // refuses to, which says nothing of poolers.
            let _ = raw_sql("LISTEN wavry_session_check").execute(db).await;
        }
        let (first, second) = (process(&mut one).await?, process(&mut one).await?);
        let (others, last) = (process(&mut other).await?, process(&mut one).await?);
        one.close().await?;
        other.close().await?;
        ensure!(
            first == second && first == last && first != others,
            "a pooler shares its sessions out, which breaks LISTEN and prepared statements; set \
             pool_mode = session, or connect to PostgreSQL itself"
        );
        Ok(())
    }
}

/// The URL by which sqlx reaches the server itself, if it may and can. After a failure the bridge
/// tries too, and either succeeds or explains it better.
async fn direct(server: &Server, parameters: &Parameters<'_>) -> Option<Secret> {
    if !parameters.are_safe_for_sqlx() {
        return None;
    }
    let mut url = parameters.for_sqlx();
    url.query_pairs_mut().append_pair("sslmode", server.sqlx_mode()?);
    let probe = PgConnection::connect(url.as_str()).await.ok()?;
    let kept_alive = server.tcp_port().map_or(Ok(()), keepalive::set_on_connections_to);
    probe.close().await.ok().and(kept_alive.ok())?;
    Some(String::from(url).into())
}

/// Without sqlx's claim that the database said it, since the bridge may have.
fn plain(error: sqlx::Error) -> anyhow::Error {
    anyhow::Error::msg(
        error.as_database_error().map_or(error.to_string(), |it| it.message().into()),
    )
}

/// The URL by which sqlx logs in as `options` say, across `bridge`.
fn through(bridge: &Bridge, options: &PgConnectOptions, parameters: &Parameters<'_>) -> Secret {
    // Only this shows a password from `~/.pgpass`. It panics over some names of users and hosts.
    let mut url = options.clone().username("user").socket("/").to_url_lossy();
    url.set_path("");
    url.set_query(None);
    let _ = (url.set_host(Some("127.0.0.1")), url.set_port(Some(bridge.port)));
    // With none, sqlx would look in `~/.pgpass` for the bridge's address.
    let no_password = url.password().is_none().then_some(("password", ""));
    let mut query = url.query_pairs_mut();
    query.extend_pairs(no_password);
    query.extend_pairs([
        ("hostaddr", "127.0.0.1"),
        ("sslmode", "disable"),
        ("user", options.get_username()),
        ("application_name", bridge.ticket.expose()),
    ]);
    query.extend_pairs(options.get_database().map(|name| ("dbname", name)));
    query.extend_pairs(
        parameters
            .url
            .query_pairs()
            .filter(|(name, _)| name.starts_with("options") || name == "statement-cache-capacity"),
    );
    drop(query);
    String::from(url).into()
}

/// A connection's parameters, which come from its URL or else the environment.
struct Parameters<'a> {
    url: &'a Url,
    variable: &'a (dyn Fn(&str) -> Option<String> + Sync),
}

impl Parameters<'_> {
    /// The last value under any of `names`. As in libpq, an empty one counts as none.
    fn get(&self, names: &[&str], variable: &str) -> Option<String> {
        self.in_url(names).or_else(|| (self.variable)(variable)).filter(|value| !value.is_empty())
    }

    fn in_url(&self, names: &[&str]) -> Option<String> {
        let given = self.url.query_pairs().filter(|(name, _)| names.contains(&&**name)).last();
        given.map(|(_, value)| value.into())
    }

    /// With no host named, sqlx guesses one afresh for each connection, and may find a stranger's
    /// socket in `/tmp`. It also takes a client certificate from the environment whatever the URL says.
    fn are_safe_for_sqlx(&self) -> bool {
        let has_host = self.url.host_str().is_some_and(|host| !host.is_empty())
            || self.get(&["host"], "PGHOST").is_some();
        has_host
            && ["PGSSLCERT", "PGSSLKEY"].into_iter().all(|name| (self.variable)(name).is_none())
    }

    /// The URL without what [`tls`] reads, since sqlx logs the values that it does not know.
    fn for_sqlx(&self) -> Url {
        let mut url = self.url.clone();
        let rest = self.url.query_pairs().filter(|(name, _)| !tls::is_parameter(name));
        url.query_pairs_mut().clear().extend_pairs(rest);
        url
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sqlx_is_left_neither_to_guess_the_host_nor_to_find_a_certificate() {
        for (url, variable, is_safe) in [
            ("postgres://db.example/wavry", "", true),
            ("postgres:///wavry?host=/run/postgresql", "", true),
            ("postgres:///wavry", "PGHOST", true),
            ("postgres:///wavry", "", false),
            ("postgres:///wavry?host=", "PGHOST", false),
            ("postgres://db.example/wavry?sslcert=", "PGSSLCERT", false),
            ("postgres://db.example/wavry", "PGSSLKEY", false),
        ] {
            let (url, variable) =
                (url.parse().unwrap(), &|name: &str| (name == variable).then(|| "set".into()));
            assert_eq!(Parameters { url: &url, variable }.are_safe_for_sqlx(), is_safe, "{url}");
        }
    }

    #[tokio::test]
    async fn no_direct_connection_is_tried_where_the_bridge_is_needed() {
        for (query, variable, is_tried) in [
            ("", "", true),
            ("sslcert=", "PGSSLCERT", false),
            ("sslcert=one.pem&sslkey=one.key", "", false),
            ("sslrootcert=roots.pem", "", false),
        ] {
            let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
            let url = format!("postgres://{}/wavry?{query}", listener.local_addr().unwrap());
            let variable = &|name: &str| (name == variable).then(|| "set".into());
            let parameters = Parameters { url: &url.parse().unwrap(), variable };
            let options = PgConnectOptions::from_url(&parameters.for_sqlx()).unwrap();
            let server = Server::new(&options, &parameters).unwrap();
            // The listener never answers, so an attempt ends only by being accepted.
            let tried = tokio::select! {
                _ = listener.accept() => true,
                _ = direct(&server, &parameters) => false,
            };
            assert_eq!(tried, is_tried, "{query}");
        }
    }
}
