//! PostgreSQL with TLS, and behind PgBouncer.

use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::Signal;

use crate::fixture::{Fixture, PASSWORD, run};
use crate::process::Process;

const POSTGRES: u16 = 15433;
const POOLER: u16 = 16432;
const NOBODY: u32 = 65534;

struct Postgres(Process);

impl Drop for Postgres {
    /// Killing it would leave its children and shared memory behind.
    fn drop(&mut self) {
        self.0.signal(Signal::QUIT);
        let _ = self.0.child.wait();
    }
}

impl Fixture {
    /// Neither server will run as root.
    fn unprivileged(&self, line: &str) -> Command {
        let mut command = self.command(line);
        if rustix::process::geteuid().is_root() {
            run(&mut self.command(&format!("chown -R {NOBODY} ."))).unwrap();
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    /// The user `wavry` needs a password over TCP, and `certified` a certificate.
    async fn postgres(&self, flags: &str) -> Postgres {
        let bin = std::env::var("WAVRY_TEST_POSTGRES_BIN").expect("run it under .ci/postgres");
        if !self.path("pg").exists() {
            self.write("password", PASSWORD);
            let line = format!("{bin}/initdb -D pg -U wavry --pwfile password -E UTF8 --no-sync");
            run(&mut self.unprivileged(&line)).unwrap();
            let rules = "local all all trust\nhostssl all certified all cert\nhost all all all scram-sha-256";
            self.write("pg/pg_hba.conf", rules);
        }
        let (ip, folder) = (self.ip, self.folder.path().display());
        let line = format!("{bin}/postgres -D pg -F -h {ip} -p {POSTGRES} -k {folder} {flags}");
        let postgres = Postgres(Process::start(&mut self.unprivileged(&line)));
        postgres.0.says("ready to accept connections").await;
        postgres
    }

    fn sql(&self, sql: &str) {
        let folder = self.folder.path().display();
        let line = format!("psql -h {folder} -p {POSTGRES} -U wavry postgres -c");
        run(self.command(&line).arg(sql)).unwrap();
    }

    async fn pgbouncer(&self, mode: &str) -> Process {
        let ip = self.ip;
        self.write("users.txt", &format!("\"wavry\" \"{PASSWORD}\"\n"));
        let config = format!(
            "[databases]\n* = host={ip} port={POSTGRES}\n[pgbouncer]\nlisten_addr = {ip}\n\
             listen_port = {POOLER}\nunix_socket_dir =\nauth_file = users.txt\npool_mode = {mode}\n"
        );
        self.write("pgbouncer.ini", &config);
        let pooler = Process::start(&mut self.unprivileged("pgbouncer pgbouncer.ini"));
        self.wait_for(POOLER).await;
        pooler
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn replicas_and_commands_work_through_pgbouncer_in_session_mode_alone() {
    let fixture = Fixture::new();
    let (ip, postgres) = (fixture.ip, fixture.postgres("-c log_statement=all").await);
    let pooler = fixture.pgbouncer("session").await;
    let database = |name: &str| {
        format!(
            "--database-url postgres://wavry@{ip}:{POOLER}/{name} --database-password-file password"
        )
    };
    let flags = database("postgres");
    let (up, url) = fixture.up(&flags).await;
    // A pooler that pins sessions goes by this.
    postgres.0.says("LISTEN wavry_session_check").await;
    let replica = fixture.start(&format!(
        "wavry-master {flags} --data-dir replica --storage-key-file data/storage.key \
         --listen {ip}:17444 --metrics-listen {ip}:0"
    ));
    replica.says("serving the dashboard").await;

    // The offer and the answer cross from one replica to the other as notifications.
    fixture.register(&url, "ada");
    let login =
        format!("login --master http://{ip}:17444 --email ada@example.com --password-stdin");
    let device = run(&mut fixture.on("laptop", &format!("{login} --json"))).unwrap();
    let device: serde_json::Value = serde_json::from_str(device.lines().next().unwrap()).unwrap();
    let approve = format!("device approve {}", device["device_id"].as_str().unwrap());
    run(&mut fixture.on("ada", &approve)).unwrap();
    let mut host = Process::start(&mut fixture.on("ada", "host --name desk --json --udp 9"));
    host.event("hosting").await;
    Process::start(&mut fixture.on("laptop", "connect desk --json --udp 0:9"))
        .event("connected")
        .await;
    drop(replica);

    let command = |line: &str, flags: &str| {
        run(&mut fixture.command(&format!("wavry-master {line} --data-dir data {flags}")))
    };
    for line in
        ["backup saved", "url", "enroll", "keys status", "recover-admin", "sign-out-all --yes"]
    {
        command(line, &flags).unwrap();
    }
    drop(up);
    fixture.sql("CREATE DATABASE restored");
    command("restore saved", &database("restored")).unwrap();

    drop(pooler);
    for mode in ["transaction", "statement"] {
        let _pooler = fixture.pgbouncer(mode).await;
        assert!(command("url", &flags).unwrap_err().contains("pool_mode = session"));
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and openssl"]
async fn a_server_is_taken_or_refused_as_libpq_would() {
    let fixture = Fixture::new();
    let ip = fixture.ip;
    fixture.certify("public", "P-256", None);
    fixture.certify("private", "P-256", None);
    fixture.certify("db", "P-256", Some("public"));
    fixture.certify("certified", "P-256", Some("private"));
    let serve = |name: &str| {
        format!(
            "-l -c ssl_cert_file=../{name}.pem -c ssl_key_file=../{name}.key -c ssl_ca_file=../private.pem"
        )
    };
    let postgres = fixture.postgres(&serve("db")).await;
    fixture.sql("CREATE USER certified SUPERUSER");
    let base = format!("postgres://wavry@{ip}:{POSTGRES}/postgres");
    drop(fixture.up(&format!("--database-url {base} --database-password-file password")).await);
    fixture.write(".pgpass", &format!("*:{POSTGRES}:postgres:wavry:{PASSWORD}\n"));
    run(&mut fixture.command("chmod 600 .pgpass")).unwrap();
    let open = |query: &str, variables: &[(&str, &str)]| {
        let line = format!("wavry-master url --data-dir data --database-url {base}?{query}");
        run(fixture
            .command(&line)
            .env("HOME", fixture.folder.path())
            .envs(variables.iter().copied()))
    };
    let (misnamed, folder) =
        (format!("host=db.example&hostaddr={ip}"), fixture.folder.path().display());

    for query in [
        "sslmode=require",
        "sslmode=require&sslrootcert=public.pem",
        &format!("sslmode=verify-ca&sslrootcert=public.pem&{misnamed}"),
        "sslmode=verify-full&sslrootcert=public.pem",
        "sslmode=verify-full",
        "user=certified&sslcert=certified.pem&sslkey=certified.key",
        &format!("host={folder}"),
    ] {
        assert_eq!(open(query, &[]).err(), None, "{query}");
    }
    // The machine trusts the server's authority, but the admin has named another.
    for (query, words) in [
        ("sslmode=require&sslrootcert=private.pem", "UnknownIssuer"),
        ("sslmode=verify-ca&sslrootcert=private.pem", "UnknownIssuer"),
        ("ssl-mode=verify-full&ssl-ca=private.pem", "UnknownIssuer"),
        (&format!("sslmode=verify-full&sslrootcert=public.pem&{misnamed}"), "not valid for name"),
        ("sslmode=require&sslrootcert=missing.pem", "missing.pem"),
        ("sslmode=require&sslrootcert=password", "no certificate"),
        ("sslmode=verify-ca", "needs sslrootcert"),
        ("require_auth=scram-sha-256", "require_auth is set"),
    ] {
        let said = open(query, &[]).expect_err(query);
        assert!(said.contains(words), "{query}: {said}");
    }
    let variables = |roots| [("PGSSLMODE", "require"), ("PGSSLROOTCERT", roots)];
    open("", &variables("public.pem")).unwrap();
    open("", &variables(fixture.read("public.pem").leak())).unwrap();
    assert!(open("", &variables("private.pem")).unwrap_err().contains("UnknownIssuer"));

    drop(postgres);
    fixture.certify("alone", "P-521", None);
    let postgres = fixture.postgres(&(serve("alone") + " -c ssl_ecdh_curve=secp521r1")).await;
    open("sslmode=verify-full&sslrootcert=alone.pem", &[]).unwrap();

    drop(postgres);
    let _postgres = fixture.postgres("").await;
    open("sslmode=prefer", &[]).unwrap();
    assert!(open("sslmode=require", &[]).unwrap_err().contains("has no TLS"));
}
