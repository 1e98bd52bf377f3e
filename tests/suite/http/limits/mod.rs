//! The gateway at its limits: their [`sizes`], what the costliest content does to its [`memory`],
//! and what a [`crowd`] gets from one slow aggregate.

#[cfg(target_os = "linux")]
mod crowd;
#[cfg(target_os = "linux")]
mod memory;
mod sizes;

use std::process::Stdio;

use dewdrop::prelude::*;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::{Child, Command};

use super::{Served, club, gateway};
use crate::support::{in_time, scan};

const URL_VARIABLE: &str = "DEWDROP_TEST_WORKER_URL";
const REMOTE_VARIABLE: &str = "DEWDROP_TEST_REMOTE_URL";

/// A gateway with default limits in a process of its own, which 2 GiB of memory would end.
pub struct Server {
    pub served: Served,
    child: Child,
    _folder: tempfile::TempDir,
}

/// Serves the club until its input closes.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a parent test, which starts it"]
async fn worker() {
    let url = std::env::var(URL_VARIABLE).expect("only `Server::calling` runs this");
    let builder = scan(club::MODULE).register::<Failing>().store(url);
    let app = club::provide(builder).0.start().await.unwrap();
    let served =
        Served::new(gateway(&app).allow_endpoint(std::env::var(REMOTE_VARIABLE).unwrap()).router())
            .await;
    println!("serving {}", served.url);
    let _ = tokio::io::stdin().read(&mut [0]).await;
}

/// Makes a dead letter of each knock with text in it.
#[event_processor]
#[derive(Default)]
struct Failing;

#[event_processor]
impl Failing {
    #[event_handler(retry = 0)]
    fn knocked(&self, event: &club::Knocked) -> Result<(), &'static str> {
        event.content.iter().try_for_each(|content| content.as_str().map_or(Ok(()), |_| Err("no")))
    }
}

impl Server {
    pub async fn start() -> Self {
        Self::calling("").await
    }

    /// Handlers may be registered at `remote`.
    async fn calling(remote: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        // With the signal ignored, a file that is at its limit behaves as on a full disk.
        let script = "trap '' XFSZ; ulimit -Sn hard; exec prlimit --data=2147483648 \"$@\"";
        let mut child = Command::new("bash")
            .args(["-c", script, "bash"])
            .arg(std::env::current_exe().unwrap())
            .args(["http::limits::worker", "--exact", "--ignored", "--nocapture", "--quiet"])
            .env(URL_VARIABLE, format!("sqlite://{}/test.db", folder.path().display()))
            .env(REMOTE_VARIABLE, remote)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
        let url = loop {
            let line = in_time(lines.next_line()).await.unwrap().expect("the server died");
            if let Some(url) = line.strip_prefix("serving ") {
                break url.to_owned();
            }
        };
        Self { served: Served::at(url, None), child, _folder: folder }
    }

    /// Changes one of its limits, given as an option of `prlimit`.
    pub fn limit(&self, option: &str) {
        let pid = format!("--pid={}", self.child.id().unwrap());
        assert!(
            std::process::Command::new("prlimit").args([&pid, option]).status().unwrap().success()
        );
    }

    /// How far its memory rose while `work` ran, in MiB. It has to be alive afterwards.
    async fn growth(&self, work: impl Future<Output = ()>) -> usize {
        let folder = format!("/proc/{}", self.child.id().unwrap());
        let peak = || {
            let status = std::fs::read_to_string(format!("{folder}/status")).unwrap();
            let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
            line.expect("the server died").trim_end_matches("kB").trim().parse::<usize>().unwrap()
                >> 10
        };
        std::fs::write(format!("{folder}/clear_refs"), "5").unwrap();
        let before = peak();
        work.await;
        self.served.call("GET /health/live", "").await.ok();
        peak().saturating_sub(before)
    }
}
