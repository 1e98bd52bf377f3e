//! A line on standard error that shows how far a command has got, if that is a terminal.

use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

const REDRAW: Duration = Duration::from_millis(100);

/// What is being counted, how many are done, and of how many.
type Step = (&'static str, u64, Option<u64>);

/// A thread draws the line, so that a paused terminal holds nothing up. Dropping this erases it.
#[derive(Default)]
pub struct ProgressLine(Option<(SyncSender<Step>, JoinHandle<io::Result<()>>)>);

impl ProgressLine {
    pub fn start() -> Self {
        if !io::stderr().is_terminal() {
            return Self::default();
        }
        let (steps, queue) = mpsc::sync_channel(16);
        // The work can go on unseen.
        Self(thread::Builder::new().spawn(move || draw(queue)).ok().map(|drawer| (steps, drawer)))
    }

    pub fn show(&self, what: &'static str, done: u64, total: Option<u64>) {
        if let Some((steps, _)) = &self.0 {
            // A later step makes up for one that finds no room.
            let _ = steps.try_send((what, done, total));
        }
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        if let Some((steps, drawer)) = self.0.take() {
            drop(steps);
            // A terminal that has gone away is no reason to fail.
            let _ = drawer.join();
        }
    }
}

fn draw(steps: mpsc::Receiver<Step>) -> io::Result<()> {
    let mut drawn = None::<(&str, Instant)>;
    let mut width = 0;
    for (what, done, total) in steps {
        if drawn.is_some_and(|(before, at)| before == what && at.elapsed() < REDRAW) {
            continue;
        }
        let line = match total.filter(|&total| total >= done.max(1)) {
            Some(total) => format!(
                "{what}: {done} of {total} ({}%)",
                u128::from(done) * 100 / u128::from(total)
            ),
            None => format!("{what}: {done}"),
        };
        (drawn, width) = (Some((what, Instant::now())), width.max(line.len()));
        io::stderr().write_all(format!("\r{line:width$}").as_bytes())?;
    }
    io::stderr().write_all(format!("\r{:width$}\r", "").as_bytes())
}
