//! The command line.

use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::{Args, CommandFactory, Parser, Subcommand};
use dewdrop::__private::transfer::SealRule;

/// Looks into a Dewdrop store and moves its data, without the application's code.
#[derive(Parser)]
#[command(
    name = "dewdrop",
    version,
    after_help = "Exit codes: 0 for success, 1 for a failure, 2 for a wrong command line."
)]
pub struct Arguments {
    /// The store: sqlite://FILE, postgres://... or kurrentdb://...
    #[arg(long, global = true, value_name = "URL", env = "DEWDROP_STORE", hide_env_values = true)]
    store: Option<String>,
    /// Print JSON, one value on each line
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// List the streams by name, each with its last revision
    Streams {
        /// Only those whose names start with this
        prefix: Option<String>,
        /// At most this many
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
    },
    /// Print the events of one stream
    Read {
        /// Its whole name, such as Account-7
        stream: String,
        /// Start at this revision
        #[arg(long, value_name = "REVISION", default_value_t = 0)]
        from: u64,
        /// At most this many events
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
    },
    /// Print the last events of the log, and then new ones as they come
    Tail(Tail),
    /// Show each processor's checkpoint, errors, dead letters, sagas and timers
    Status,
    /// Write every event to standard output, as JSON lines
    Export,
    /// Store the events of an export in an empty store, or finish doing so
    Import {
        /// The export, or - for standard input
        file: PathBuf,
    },
    /// Move a stopped application to an empty store, with its checkpoints, keys, sagas and timers
    Copy {
        /// The store to copy to
        to_url: String,
        /// Seal a field that has become personal, by its stored names: SignedUp.email=userId
        #[arg(long, value_name = "TYPE.FIELD=SUBJECT_FIELD")]
        seal: Vec<SealRule>,
        #[command(flatten)]
        key_store: KeyStore,
    },
    /// Let applications start on a store whose copy or import has not finished, or lacks its keys
    Accept,
    /// Destroy a subject's key, so that its personal values can never be read again
    Erase {
        /// The text that was given to `Personal::new`
        subject: String,
        /// The application's or the tenant's, if it has one
        #[arg(long, value_name = "PREFIX", env = "DEWDROP_STREAM_PREFIX", default_value = "")]
        stream_prefix: String,
        #[command(flatten)]
        key_store: KeyStore,
    },
    /// Copy the keys of personal values, as to an imported store or to a new key store
    CopyKeys {
        /// The store to copy to
        to_url: String,
        /// Then take them out of this store, whose application must be stopped
        #[arg(long)]
        remove: bool,
    },
}

#[derive(Args)]
pub struct KeyStore {
    /// The store of the keys of personal values, if the application has one apart
    #[arg(long, value_name = "URL", env = "DEWDROP_KEY_STORE", hide_env_values = true)]
    pub key_store: Option<String>,
}

#[derive(Args)]
pub struct Tail {
    /// Begin with this many stored events
    #[arg(short = 'n', long, value_name = "N", default_value_t = 10)]
    pub lines: u64,
    /// Begin after this position instead
    #[arg(long, value_name = "POSITION", conflicts_with = "lines")]
    pub after: Option<u64>,
    /// End at the end of the log
    #[arg(long)]
    pub no_follow: bool,
    /// What it does anyway, for those who are used to tail(1)
    #[arg(short = 'f', long = "follow", hide = true, conflicts_with = "no_follow")]
    _follow: bool,
    /// Show this stream; an event is shown if it matches any filter
    #[arg(long, value_name = "NAME")]
    pub stream: Vec<String>,
    /// Show this category, such as Account
    #[arg(long, value_name = "NAME")]
    pub category: Vec<String>,
    /// Show this event type
    #[arg(long = "type", value_name = "NAME")]
    pub event_type: Vec<String>,
}

impl Arguments {
    /// The arguments, and the store's URL. Clap cannot require an option that is global.
    pub fn read() -> Result<(Self, String), clap::Error> {
        let mut arguments = Self::try_parse()?;
        match arguments.store.take().filter(|url| !url.trim().is_empty()) {
            Some(url) => Ok((arguments, url)),
            None => Err(Self::command().error(
                ErrorKind::MissingRequiredArgument,
                "no store is named; pass `--store URL`, or set DEWDROP_STORE",
            )),
        }
    }
}
