//! The `dewdrop` command, run as a process.

/// Runs each `async fn name(backend: Backend)` on each store that has a URL.
macro_rules! on_every_url {
    ($($test:ident),* $(,)?) => {
        on_store!(sqlite_file [] $($test)*);
        #[cfg(feature = "eventstore")]
        on_store!(kurrent_stand_in [] $($test)*);
        #[cfg(feature = "postgres")]
        on_store!(postgres [ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"] $($test)*);
    };
}

mod copying;
mod files;
mod personal;
mod reading;
mod status;
mod tags;

use std::process::Stdio;

use serde_json::Value;
use tokio::process::Command;

use crate::support::{assert_mentions, program};

/// The command, with its output piped. An empty `url` names no store.
pub fn command(url: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(program("dewdrop"));
    command.env_remove("DEWDROP_STORE").env_remove("DEWDROP_KEY_STORE").kill_on_drop(true);
    command.args(["--store", url].into_iter().filter(|_| !url.is_empty())).args(arguments);
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

pub async fn dewdrop(url: &str, arguments: &[&str]) -> Ran {
    Ran::of(command(url, arguments).output().await.unwrap())
}

pub struct Ran {
    code: Option<i32>,
    out: String,
    error: String,
}

impl Ran {
    fn of(output: std::process::Output) -> Self {
        let [out, error] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        let is_raw = |c: char| c.is_control() && c != '\n';
        assert!(!out.contains(is_raw) && !error.contains(is_raw), "{out:?} {error:?}");
        Self { code: output.status.code(), out, error }
    }

    #[track_caller]
    pub fn succeeded(self) -> String {
        assert_eq!((self.code, &*self.error), (Some(0), ""));
        self.out
    }

    #[track_caller]
    fn values(self) -> Vec<Value> {
        self.succeeded().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    fn failed(self, code: i32, mentions: &[&str]) -> String {
        assert_eq!((self.code, &*self.out), (Some(code), ""), "{}", self.error);
        assert_mentions(&self.error, mentions);
        self.error
    }
}

/// An export of `count` events, spread over 3,000 streams in runs of two.
fn lines(count: u128) -> String {
    let line = |n: u128| {
        let stream = n / 2 % 3000;
        let id = dewdrop::Uuid::from_u128(n + 1);
        format!(
            r#"{{"stream":"Bell-{stream}","id":"{id}","type":"Rang","time":"2024-05-01T12:00:00.000000Z","data":{{"n":{n}}},"metadata":{{}}}}"#
        ) + "\n"
    };
    (0..count).map(line).collect()
}

fn file_of(content: impl AsRef<[u8]>) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    file
}

async fn import(url: &str, content: impl AsRef<[u8]>) -> Ran {
    let file = file_of(content);
    dewdrop(url, &["import", file.path().to_str().unwrap()]).await
}

async fn export(url: &str) -> String {
    dewdrop(url, &["export"]).await.succeeded()
}
