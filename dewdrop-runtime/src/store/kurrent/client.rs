//! The client's calls, with time limits, and replaced when it has died.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use eventstore::{
    AppendToStreamOptions, ClientSettings, Credentials, CurrentRevision, EventData, ReadAllOptions,
    ReadEvent, ReadStream, ReadStreamOptions, RecordedEvent, StreamPosition, StreamState,
    WriteResult,
};
use lru::LruCache;
use percent_encoding::percent_decode_str;
use tokio::sync::{Mutex, oneshot};

use super::diagnose::connection_problem;
use crate::error::Error;
use crate::limits::PAGE_BYTES;
use crate::panics;
use crate::store::{Direction, StoreError};

/// The client sets no limit on reads, and can try for ever to reach a silent server.
const TIMEOUT: Duration = Duration::from_secs(30);

/// A call is sent this many times at most, while leaders change or the client is dead.
const ATTEMPTS: usize = 3;

const REMEMBERED_POSITIONS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// The start of the error for a read of `$all` that the server has refused.
pub(super) const BAD_POSITION: &str = "the log has no record at that position";

/// The client's own task never ends by itself, so it gets a runtime that ends when this is dropped.
struct Client {
    calls: eventstore::Client,
    _running: oneshot::Sender<()>,
}

impl Client {
    /// It reads certificate files, and panics on one that is malformed.
    fn start(settings: ClientSettings) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let calls = eventstore::Client::with_runtime_handle(runtime.handle().clone(), settings)?;
        let (_running, dropped) = oneshot::channel();
        std::thread::Builder::new()
            .name("dewdrop-kurrent".to_owned())
            .spawn(move || runtime.block_on(dropped))?;
        Ok(Self { calls, _running })
    }
}

pub(super) struct Server {
    settings: ClientSettings,
    /// The client would send those in the URL still %-escaped.
    credentials: Option<Credentials>,
    client: Kept,
    /// For reads of `$all` from a position that may not be a record's. The client takes the server's
    /// refusal for a dead node, and holds up all its calls while it looks for another.
    probing_client: Kept,
    /// Positions that the server has lately given, and so can read from.
    positions: parking_lot::Mutex<LruCache<u64, ()>>,
    pub place: String,
}

/// A client, from its first call until it has died.
type Kept = Mutex<Option<Arc<Client>>>;

/// The records of one read.
#[derive(Default)]
pub(super) struct Chunk {
    pub records: Vec<RecordedEvent>,
    pub is_last: bool,
    /// The stream's last revision, if the server gave it.
    pub last_revision: Option<u64>,
}

impl Server {
    pub(super) fn new(url: &str) -> Result<Self, Error> {
        // The client's own message repeats the URL, password and all.
        let settings =
            panics::catch("the URL parser", || url.parse::<ClientSettings>().ok()).ok().flatten();
        let settings = settings.ok_or_else(|| {
            Error::configuration(
                "the KurrentDB URL is wrong; expected `kurrentdb://user:password@host:2113?tls=true`, \
                 with special characters in the password %-escaped",
            )
        })?;
        let hosts: Vec<_> =
            settings.hosts().iter().map(|host| format!("{}:{}", host.host, host.port)).collect();
        Ok(Self {
            settings,
            credentials: credentials_in(url),
            client: Kept::default(),
            probing_client: Kept::default(),
            positions: parking_lot::Mutex::new(LruCache::new(REMEMBERED_POSITIONS)),
            place: format!("KurrentDB at {}", hosts.join(", ")),
        })
    }

    /// A conflict gives the server's own revision, which counts key records too.
    pub(super) async fn append(
        &self,
        stream: &str,
        expected: StreamState,
        events: Vec<EventData>,
    ) -> Result<WriteResult, StoreError> {
        let options = AppendToStreamOptions::default()
            .stream_state(expected)
            .deadline(TIMEOUT)
            .requires_leader(true);
        let options = self.sign(options, AppendToStreamOptions::authenticated);
        let options = &options;
        let events = &events;
        let append = |client: Arc<Client>| async move {
            client.calls.append_to_stream(stream, options, events.clone()).await
        };
        let written = self.call(&self.client, true, append).await?;
        self.note_position(written.position.commit);
        Ok(written)
    }

    /// The major and minor version, which are 0 if the server does not say.
    pub(super) async fn version(&self) -> Result<(usize, usize), StoreError> {
        let ask = |client: Arc<Client>| async move { client.calls.server_info().await };
        let version = self.call(&self.client, false, ask).await?.version();
        Ok((version.major(), version.minor()))
    }

    /// Notes that a record has this commit position.
    pub(super) fn note_position(&self, commit: u64) {
        self.positions.lock().put(commit, ());
    }

    /// Up to `count` records, from `from` inclusive.
    pub(super) async fn read_stream(
        &self,
        stream: &str,
        direction: Direction,
        from: StreamPosition<u64>,
        count: usize,
    ) -> Result<Chunk, StoreError> {
        let options =
            ReadStreamOptions::default().position(from).max_count(count).requires_leader(true);
        let options = self.sign(options, ReadStreamOptions::authenticated);
        let options =
            &if direction == Direction::Forward { options.forwards() } else { options.backwards() };
        self.call(&self.client, false, |client| async move {
            collect(client.calls.read_stream(stream, options).await, count).await
        })
        .await
    }

    /// `from` is the commit position in `options`, unless they start at an end of the log.
    pub(super) async fn read_all(
        &self,
        options: ReadAllOptions,
        from: Option<u64>,
        count: usize,
    ) -> Result<Chunk, StoreError> {
        // A follower may lag behind a head that the leader gave.
        let options = &self
            .sign(options.max_count(count).requires_leader(true), ReadAllOptions::authenticated);
        let is_sure = from.is_none_or(|commit| self.positions.lock().get(&commit).is_some());
        let kept = if is_sure { &self.client } else { &self.probing_client };
        let read = |client: Arc<Client>| async move {
            collect(client.calls.read_all(options).await, count).await
        };
        let chunk = self.call(kept, false, read).await?;
        let last = chunk.records.last().map(|last| last.position.commit);
        from.into_iter().chain(last).for_each(|commit| self.note_position(commit));
        Ok(chunk)
    }

    fn sign<O>(&self, options: O, authenticated: fn(O, Credentials) -> O) -> O {
        self.credentials.iter().cloned().fold(options, authenticated)
    }

    async fn call<T, F>(
        &self,
        kept: &Kept,
        is_write: bool,
        call: impl Fn(Arc<Client>) -> F,
    ) -> Result<T, StoreError>
    where
        F: Future<Output = eventstore::Result<T>>,
    {
        use eventstore::Error::{
            ConnectionClosed, DeadlineExceeded, GrpcConnectionError, NotLeaderException,
            ServerError,
        };
        let uncertain = |cause: String| {
            let message = format!("{} failed: {cause}", self.place);
            if is_write { StoreError::OutcomeUnknown(message) } else { StoreError::Failed(message) }
        };
        let mut attempts = 0;
        loop {
            attempts += 1;
            let client = self.client(kept).await?;
            // The client panics on replies that lack a field.
            let caught = panics::catch_async("the KurrentDB client", call(Arc::clone(&client)));
            let outcome = tokio::time::timeout(TIMEOUT, caught).await;
            let error = match outcome {
                Ok(Ok(Ok(value))) => return Ok(value),
                Ok(Ok(Err(error))) => error,
                Ok(Err(panic)) => return Err(uncertain(panic.to_string())),
                Err(_) => {
                    replace(kept, &client).await;
                    return Err(uncertain(format!(
                        "no answer within {TIMEOUT:?}; check the address, and that the server is up"
                    )));
                }
            };
            if !is_write && is_bad_position(&error) {
                return Err(StoreError::Failed(format!("{BAD_POSITION} on {}", self.place)));
            }
            // One failed connection ends a client for good, and it never leaves a node that has died.
            if matches!(
                error,
                ConnectionClosed | GrpcConnectionError(_) | ServerError(_) | DeadlineExceeded
            ) {
                replace(kept, &client).await;
            }
            let is_safe_to_repeat = matches!(error, ConnectionClosed | NotLeaderException(_))
                || (!is_write && matches!(error, ServerError(_)));
            if !is_safe_to_repeat || attempts == ATTEMPTS {
                if matches!(error, ConnectionClosed | GrpcConnectionError(_)) {
                    let cause = connection_problem(&self.settings)
                        .await
                        .unwrap_or_else(|| error.to_string());
                    let advice = "check the address, and the `tls` and `tlsCaFile` options";
                    return Err(StoreError::Failed(format!(
                        "cannot connect to {}: {cause}; {advice}",
                        self.place
                    )));
                }
                return Err(self
                    .certain(&error, is_write)
                    .unwrap_or_else(|| uncertain(error.to_string())));
            }
        }
    }

    /// The error, if it shows that nothing was written.
    fn certain(&self, error: &eventstore::Error, is_write: bool) -> Option<StoreError> {
        use eventstore::Error::*;
        // The client does not export gRPC's codes.
        const INVALID_ARGUMENT: i32 = 3;
        const RESOURCE_EXHAUSTED: i32 = 8;
        let is_too_large = |code: i32, message: &str| {
            code == INVALID_ARGUMENT
                || (code == RESOURCE_EXHAUSTED && message.contains("message size"))
        };
        let cause = match error {
            WrongExpectedVersion { current: CurrentRevision::Current(revision), .. } => {
                return Some(StoreError::WrongRevision { actual: Some(*revision) });
            }
            WrongExpectedVersion { .. } => return Some(StoreError::WrongRevision { actual: None }),
            AccessDenied => "access is denied; check the user and the password, and that the user may read `$all`".to_owned(),
            ResourceDeleted => "the stream was tombstoned, so it can never be used again".to_owned(),
            Grpc { code, message } if is_write && is_too_large(*code as i32, message) => format!("{message}; an append must fit the server's size limit"),
            NotLeaderException(_) => "the cluster has no steady leader; retry".to_owned(),
            _ => return None,
        };
        Some(StoreError::Failed(format!("{} failed: {cause}", self.place)))
    }

    async fn client(&self, kept: &Kept) -> Result<Arc<Client>, StoreError> {
        let mut current = kept.lock().await;
        if let Some(client) = &*current {
            return Ok(Arc::clone(client));
        }
        let settings = self.settings.clone();
        let built = tokio::task::spawn_blocking(move || {
            Client::start(settings).map_err(|error| error.to_string())
        })
        .await;
        let client = built.unwrap_or_else(|panic| Err(panic.to_string())).map_err(|cause| {
            StoreError::Failed(format!(
                "cannot set up a client for {}: {cause}; check the certificate files in the URL",
                self.place
            ))
        })?;
        Ok(Arc::clone(current.insert(Arc::new(client))))
    }
}

/// The next call makes a new client, which looks for the leader afresh.
async fn replace(kept: &Kept, client: &Arc<Client>) {
    kept.lock().await.take_if(|current| Arc::ptr_eq(current, client));
}

/// The server reports this with the gRPC code `Unknown`, as the client does a broken connection, so
/// only the text tells them apart. It names the read's result, or else the position.
fn is_bad_position(error: &eventstore::Error) -> bool {
    let eventstore::Error::ServerError(status) = error else { return false };
    status.contains("ReadAllResult") || status.contains("invalid position")
}

fn credentials_in(url: &str) -> Option<Credentials> {
    let authority = url.split_once("://")?.1.split(['/', '?']).next()?;
    let pair = authority.rsplit_once('@')?.0;
    let (user, password) = pair.split_once(':').unwrap_or((pair, ""));
    let decode = |text| percent_decode_str(text).collect::<Vec<u8>>();
    (!user.is_empty()).then(|| Credentials::new(decode(user), decode(password)))
}

async fn collect(read: eventstore::Result<ReadStream>, count: usize) -> eventstore::Result<Chunk> {
    let mut chunk = Chunk::default();
    let mut size = 0;
    let read_on = async {
        let mut read = read?;
        while let Some(item) = read.next_read_event().await? {
            match item {
                ReadEvent::Event(resolved) => {
                    let record = resolved.event.as_ref();
                    size +=
                        record.map_or(0, |record| record.data.len() + record.custom_metadata.len());
                    chunk.records.extend(resolved.event);
                }
                ReadEvent::LastStreamPosition(revision) => chunk.last_revision = Some(revision),
                ReadEvent::FirstStreamPosition(_) | ReadEvent::LastAllStreamPosition(_) => {}
            }
            // A read may start with a record that its caller has, so one record is no progress.
            if size >= PAGE_BYTES && chunk.records.len() > 1 {
                return Ok(false);
            }
        }
        Ok(chunk.records.len() < count)
    };
    chunk.is_last = match read_on.await {
        Err(eventstore::Error::ResourceNotFound) => true,
        outcome => outcome?,
    };
    Ok(chunk)
}
