//! The `dewdrop` command.
//!
//! The main thread reads files and writes the output, and waits for the store in between, so a
//! slow pipe holds up no task.

mod arguments;
mod failure;
mod moving;
mod output;
mod personal;
mod progress;
mod reading;
mod repeats;
mod status;

use std::process::ExitCode;
use std::sync::Arc;

use dewdrop::store::{self, Store};
use tokio::runtime::Runtime;

use self::arguments::{Arguments, Command};
use self::failure::Failure;
use self::output::Output;

/// What each command works with.
struct Invocation {
    runtime: Runtime,
    output: Output,
    opened: Vec<Arc<dyn Store>>,
}

impl Invocation {
    fn open(&mut self, url: &str) -> Result<Arc<dyn Store>, Failure> {
        let store = self.runtime.block_on(dewdrop::__private::open_existing(url))?;
        self.opened.push(Arc::clone(&store));
        Ok(store)
    }

    fn open_or_create(&mut self, url: &str) -> Result<Arc<dyn Store>, Failure> {
        let store = self.runtime.block_on(store::open(url))?;
        self.opened.push(Arc::clone(&store));
        Ok(store)
    }

    fn close(mut self) -> Result<(), Failure> {
        for store in &self.opened {
            self.runtime.block_on(store.close())?;
        }
        self.output.flush()
    }
}

fn main() -> ExitCode {
    let (arguments, url) = match Arguments::read() {
        Ok(read) => read,
        Err(usage) => return failure::report_usage(&usage),
    };
    let is_json = arguments.json;
    run(arguments, &url).map_or_else(|failure| failure.report(is_json), |()| ExitCode::SUCCESS)
}

fn run(arguments: Arguments, url: &str) -> Result<(), Failure> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
    let runtime =
        runtime.map_err(|error| Failure::Message(format!("cannot start threads: {error}")))?;
    let mut invocation =
        Invocation { runtime, output: Output::new(arguments.json), opened: Vec::new() };
    let outcome = match arguments.command {
        Command::Streams { prefix, limit } => {
            reading::streams(&mut invocation, url, &prefix.unwrap_or_default(), limit)
        }
        Command::Read { stream, from, limit } => {
            reading::read(&mut invocation, url, &stream, from, limit)
        }
        Command::Tail(options) => reading::tail(&mut invocation, url, &options),
        Command::Status => status::show(&mut invocation, url),
        Command::Export => moving::export(&mut invocation, url),
        Command::Import { file } => moving::import(&mut invocation, url, &file),
        Command::Accept => moving::accept(&mut invocation, url),
        Command::Copy { to_url, seal, key_store } => {
            moving::copy(&mut invocation, url, &to_url, seal, &key_store)
        }
        Command::Erase { subject, stream_prefix, key_store } => {
            personal::erase(&mut invocation, url, &subject, &stream_prefix, &key_store)
        }
        Command::CopyKeys { to_url, remove } => {
            personal::copy_keys(&mut invocation, url, &to_url, remove)
        }
    };
    outcome.and(invocation.close())
}
