//! Servers for the PostgreSQL tests.

use std::path::Path;
use std::process::Command;

use dewdrop::Uuid;
use tempfile::TempDir;

use crate::support::proxy::Proxy;
use crate::support::{Backend, eventually};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/postgres");

impl Backend {
    /// A schema for one test, on the shared server.
    pub async fn postgres() -> Self {
        let url =
            std::env::var("DEWDROP_TEST_POSTGRES_URL").expect("set DEWDROP_TEST_POSTGRES_URL");
        let separator = if url.contains('?') { '&' } else { '?' };
        Self::at(format!("{url}{separator}schema=t{}", Uuid::new_v4().simple()), ())
    }
}

/// A server that one test has to itself.
pub struct Cluster {
    pub url: String,
    folder: TempDir,
}

impl Cluster {
    pub fn start() -> Self {
        Self::start_with(|_| String::new())
    }

    /// `settings` may put files in the cluster's folder.
    pub fn start_with(settings: impl FnOnce(&Path) -> String) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("extra.conf"), settings(folder.path())).unwrap();
        let mut cluster = Self { url: String::new(), folder };
        cluster.url = cluster.script("start");
        cluster
    }

    /// A streaming standby of this server. With `is_synchronous`, commits wait for it from now on.
    pub async fn standby(&self, is_synchronous: bool) -> Self {
        let mut standby = Self { url: String::new(), folder: tempfile::tempdir().unwrap() };
        standby.url =
            run(Command::new(SCRIPT).arg("standby").args([standby.folder(), self.folder()]));
        if is_synchronous {
            self.sql("ALTER SYSTEM SET synchronous_standby_names = '*'");
            self.sql("SELECT pg_reload_conf()");
        }
        let state = if is_synchronous { "sync" } else { "async" };
        eventually(async || self.sql("SELECT sync_state FROM pg_stat_replication") == state).await;
        standby
    }

    /// Returns once this standby has all that `primary` has written.
    pub async fn catch_up_with(&self, primary: &Self) {
        let written = primary.sql("SELECT pg_current_wal_flush_lsn()");
        let has_it = format!("SELECT pg_last_wal_replay_lsn() >= '{written}'");
        eventually(async || self.sql(&has_it) == "t").await;
    }

    /// A proxy in front of this server, and the URL through the proxy.
    pub async fn behind_proxy(&self) -> (Proxy, String) {
        let proxy = Proxy::start(self.port()).await;
        let url = self.url.replace(&format!(":{}/", self.port()), &format!(":{}/", proxy.port));
        (proxy, url)
    }

    /// As [`Cluster::script`], while the test's other futures go on.
    pub async fn step(&self, command: &str) {
        let status = tokio::process::Command::new(SCRIPT).arg(command).arg(self.folder()).status();
        assert!(status.await.unwrap().success(), "{command}");
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn port(&self) -> u16 {
        std::fs::read_to_string(self.folder().join("port")).unwrap().trim().parse().unwrap()
    }

    pub fn backend(&self) -> Backend {
        Backend::at(self.url.clone(), ())
    }

    pub fn script(&self, command: &str) -> String {
        run(Command::new(SCRIPT).arg(command).arg(self.folder()).env("WAL_SEGMENT_MB", "1"))
    }

    /// Starts the server with a limit on the size of each of its files.
    pub fn start_cramped(&self, bytes: u64) {
        run(Command::new("prlimit")
            .arg(format!("--fsize={bytes}"))
            .args([SCRIPT, "start"])
            .arg(self.folder()));
    }

    pub fn tool(&self, name: &str, arguments: &[&str]) -> String {
        run(Command::new(SCRIPT).args(["tool", name]).args(arguments).args(["--dbname", &self.url]))
    }

    pub fn sql(&self, sql: &str) -> String {
        self.tool("psql", &["-XAtq", "-c", sql])
    }

    pub async fn connect(&self) -> tokio_postgres::Client {
        let (client, connection) =
            tokio_postgres::connect(&self.url, tokio_postgres::NoTls).await.unwrap();
        tokio::spawn(connection);
        client
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let _ = Command::new(SCRIPT).arg("stop").arg(self.folder()).status();
    }
}

#[track_caller]
fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}
