//! A node in a process of its own, which tests can kill: this binary again, running `worker`.

use std::collections::{HashMap, HashSet};
use std::process::Stdio;

use dewdrop::prelude::*;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use crate::bank::{self, Account, AllBalances, Deposited};
use crate::support::{Backend, in_time, scan};

pub const URL_VARIABLE: &str = "DEWDROP_TEST_WORKER_URL";
/// Names a module of processors that the worker runs too, with a short lease.
const MODULE_VARIABLE: &str = "DEWDROP_TEST_WORKER_MODULE";
const ACCOUNTS: u8 = 12;

/// Stores two events, so that half a command would show.
#[command]
struct Shuffle(#[aggregate_id] String, i64);

#[command_handler]
fn shuffle(account: &Account, command: &Shuffle) -> (Deposited, Deposited) {
    (
        bank::deposited(&account.account_id, command.1 + 1),
        bank::deposited(&account.account_id, -command.1),
    )
}

/// Sends commands and prints how each ended, until its input closes. Then prints its view.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a parent test, which starts it"]
async fn worker() {
    let url = std::env::var(URL_VARIABLE).expect("only `Worker::start` runs this");
    let mut pause = tokio::time::interval(std::time::Duration::from_millis(20));
    let builder = || match std::env::var(MODULE_VARIABLE) {
        Ok(module) => scan(&module).scan("suite::bank").lease(std::time::Duration::from_secs(2)),
        Err(_) => scan("bank"),
    };
    let app = loop {
        match builder().store(&url).start().await {
            Ok(app) => break app,
            Err(error) => println!("failed {error}"),
        }
        pause.tick().await;
    };
    let (stop, is_stopped) = tokio::sync::watch::channel(false);
    let callers = (0..6).map(async |_| {
        let mut pause = tokio::time::interval(std::time::Duration::from_millis(20));
        while !*is_stopped.borrow() {
            let id = format!("shared{}", fastrand::u8(..ACCOUNTS));
            let error = match app.execute_command(Shuffle(id.clone(), fastrand::i64(1..100))).await
            {
                Ok(receipt) => {
                    println!("stored {}", receipt.message_id());
                    continue;
                }
                Err(CommandError::NotFound { .. }) => {
                    match app.execute_command(bank::open(&id)).await {
                        Ok(_) | Err(CommandError::AlreadyExists { .. }) => continue,
                        Err(error) => error,
                    }
                }
                Err(error) => error,
            };
            println!("failed {error}");
            pause.tick().await;
        }
    });
    let mut input = tokio::io::stdin();
    let mut byte = [0];
    tokio::join!(futures_util::future::join_all(callers), async {
        let _ = input.read(&mut byte).await;
        stop.send_replace(true);
    });
    println!("idle");
    let _ = input.read(&mut byte).await;
    let head = dewdrop::store::open(&url).await.unwrap().head().await.unwrap();
    println!(
        "view {}",
        serde_json::json!(app.execute_query(AllBalances).after(head).await.unwrap())
    );
    app.shutdown().await.unwrap();
}

pub struct Worker {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
    report: Report,
}

#[derive(Default)]
pub struct Report {
    pub acknowledged: Vec<Uuid>,
    pub failures: Vec<String>,
    pub view: HashMap<String, i64>,
    is_idle: bool,
}

impl Worker {
    /// With `file_limit`, no file of the process can grow past that many bytes.
    pub fn start(url: &str, file_limit: Option<u64>) -> Self {
        let binary = std::env::current_exe().unwrap();
        let mut command = Command::new(&binary);
        if let Some(limit) = file_limit {
            command = Command::new("sh");
            command
                .arg("-c")
                .arg(format!("trap '' XFSZ; exec prlimit --fsize={limit}:unlimited \"$@\""))
                .arg("sh")
                .arg(binary);
        }
        Self::spawn(command, url)
    }

    /// A worker that also runs the processors in `module`.
    pub fn start_with(url: &str, module: &str) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.env(MODULE_VARIABLE, module);
        Self::spawn(command, url)
    }

    fn spawn(mut command: Command, url: &str) -> Self {
        command
            .args(["support::process::worker", "--exact", "--ignored", "--nocapture", "--quiet"])
            .env(URL_VARIABLE, url);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        Self {
            lines: BufReader::new(child.stdout.take().unwrap()).lines(),
            child,
            report: Report::default(),
        }
    }

    /// Reads until `is_done` holds, or else until the process ends, which gives `false`.
    async fn read_until(&mut self, is_done: impl Fn(&Report) -> bool) -> bool {
        while !is_done(&self.report) {
            let Some(line) = in_time(self.lines.next_line()).await.unwrap() else { return false };
            match line.split_once(' ').unwrap_or((&line, "")) {
                // A kill can cut the last line short.
                ("stored", id) => self.report.acknowledged.extend(id.parse::<Uuid>()),
                ("failed", error) => self.report.failures.push(error.to_owned()),
                ("view", json) => self.report.view = serde_json::from_str(json).unwrap(),
                ("idle", _) => self.report.is_idle = true,
                _ => {}
            }
        }
        true
    }

    /// Returns once this many more commands are acknowledged.
    pub async fn wait_for(&mut self, commands: usize) {
        let wanted = self.report.acknowledged.len() + commands;
        assert!(
            in_time(self.read_until(|report| report.acknowledged.len() >= wanted)).await,
            "the worker died"
        );
    }

    #[cfg(target_os = "linux")]
    pub async fn wait_for_failure(&mut self) -> String {
        assert!(
            in_time(self.read_until(|report| !report.failures.is_empty())).await,
            "the worker died"
        );
        self.report.failures[0].clone()
    }

    #[cfg(target_os = "linux")]
    pub fn make_room(&self) {
        let pid = format!("--pid={}", self.child.id().unwrap());
        assert!(
            std::process::Command::new("prlimit")
                .args([&pid, "--fsize=unlimited"])
                .status()
                .unwrap()
                .success()
        );
    }

    /// Kills the process, and gives the commands that it had acknowledged.
    pub async fn kill(mut self) -> Vec<Uuid> {
        self.child.kill().await.unwrap();
        self.read_until(|_| false).await;
        self.report.acknowledged
    }

    pub async fn stop_writing(&mut self) {
        if !self.report.is_idle {
            tokio::io::AsyncWriteExt::write_all(self.child.stdin.as_mut().unwrap(), b".")
                .await
                .unwrap();
            assert!(self.read_until(|report| report.is_idle).await, "the worker died");
        }
    }

    pub async fn finish(mut self) -> Report {
        self.stop_writing().await;
        drop(self.child.stdin.take());
        self.read_until(|_| false).await;
        assert!(self.child.wait().await.unwrap().success());
        self.report
    }
}

/// Kills one node after another under load.
pub async fn check_kills(backend: &Backend) {
    let mut acknowledged = Vec::new();
    for round in 0..5 {
        let mut worker = Worker::start(&backend.url, None);
        worker.wait_for(40 + round * 17).await;
        acknowledged.extend(worker.kill().await);
    }
    assert_stored_once(backend, &acknowledged).await;
}

/// Asserts that every acknowledged command is in the log once, that no command is half stored, and
/// that a view equals a replay.
pub async fn assert_stored_once(backend: &Backend, acknowledged: &[Uuid]) -> HashMap<String, i64> {
    let mut events_by_command = HashMap::new();
    let mut replay = HashMap::new();
    for event in backend.log().await {
        let balance: &mut i64 =
            replay.entry(event.stream["Account-".len()..].to_owned()).or_default();
        if event.data.event_type() == "Deposited" {
            *balance += serde_json::from_slice::<Deposited>(event.data.payload()).unwrap().amount;
            let metadata: serde_json::Value =
                serde_json::from_slice(event.data.metadata()).unwrap();
            *events_by_command
                .entry(metadata["commitId"].as_str().unwrap().parse::<Uuid>().unwrap())
                .or_insert(0) += 1;
        }
    }
    assert_eq!(events_by_command.values().collect::<HashSet<_>>(), HashSet::from([&2]));
    assert!(
        !acknowledged.is_empty()
            && acknowledged.iter().all(|id| events_by_command.contains_key(id))
    );
    assert_eq!(backend.start("bank").await.execute_query(AllBalances).await.unwrap(), replay);
    replay
}
