//! How the command ends early.

use std::io::{self, Write};
use std::process::ExitCode;

use dewdrop::__private::transfer::escape_json;
use dewdrop::serde_json::json;
use dewdrop::store::StoreError;

use crate::output::printable;

pub enum Failure {
    /// The reader has had enough, which is no error.
    ClosedPipe,
    Message(String),
}

impl From<dewdrop::Error> for Failure {
    fn from(error: dewdrop::Error) -> Self {
        Self::Message(error.to_string())
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::Message(error.to_string())
    }
}

impl Failure {
    /// Says which of a command's stores could not be opened.
    pub fn opening(role: &'static str) -> impl Fn(Self) -> Self {
        move |failure| match failure {
            Self::Message(cause) => Self::Message(format!("cannot open the {role}: {cause}")),
            other => other,
        }
    }

    pub fn of_output(error: &io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::ClosedPipe,
            _ => Self::Message(format!("cannot write the output, so it is incomplete: {error}")),
        }
    }

    pub fn report(self, is_json: bool) -> ExitCode {
        let Self::Message(message) = self else { return ExitCode::SUCCESS };
        let message = without_secrets(message);
        if is_json {
            tell(&escape_json(json!({ "error": message }).to_string()));
        } else {
            tell(&format!("error: {}", printable(&message)));
        }
        ExitCode::FAILURE
    }
}

/// Prints help, or what is wrong with the command line.
pub fn report_usage(usage: &clap::Error) -> ExitCode {
    if !usage.use_stderr() {
        let printed = usage.print();
        return printed
            .map_or_else(|error| Failure::of_output(&error).report(false), |()| ExitCode::SUCCESS);
    }
    without_secrets(usage.to_string()).lines().for_each(|line| tell(&printable(line)));
    ExitCode::from(2)
}

/// Writes a line to standard error.
pub fn tell(line: &str) {
    // If this fails, there is nowhere left to say so.
    let _ = writeln!(io::stderr(), "{line}");
}

/// A URL in the wrong place is echoed as an unknown argument, a file or a stream.
fn without_secrets(mut text: String) -> String {
    for argument in std::env::args_os().skip(1) {
        let argument = argument.to_string_lossy();
        let secret = match argument.split_once("://") {
            Some((_, rest)) => rest,
            None if argument.contains(':') || argument.contains('=') => &argument,
            None => continue,
        };
        if secret.contains('@') || secret.contains("password=") {
            text = text.replace(secret, "...").replace(&secret.escape_debug().to_string(), "...");
        }
    }
    text
}
