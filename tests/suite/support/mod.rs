//! Stores to test on, and ways to watch handlers.

#[cfg(any(feature = "eventstore", feature = "postgres"))]
pub mod certificates;
mod plain_store;
pub mod process;
#[cfg(any(feature = "eventstore", feature = "postgres"))]
pub mod proxy;

use std::any::Any;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dewdrop::store::{Append, EventData, Filter, LogRead, MemoryStore, RecordedEvent, Store};
use dewdrop::{Builder, Dewdrop, ExpectedRevision, Position, Uuid};
use dewdrop_testkit::FaultyStore;

pub use self::plain_store::WithoutTransactions;

/// Runs each `async fn name(backend: Backend)` as a test on each store.
macro_rules! on_every_store {
    ($($test:ident),* $(,)?) => {
        on_store!(memory [] $($test)*);
        on_store!(sqlite_file [] $($test)*);
        #[cfg(feature = "eventstore")]
        on_store!(kurrentdb [] $($test)*);
        #[cfg(feature = "postgres")]
        on_store!(postgres [ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"] $($test)*);
    };
}

macro_rules! on_store {
    ($store:ident $attributes:tt $($test:ident)*) => {
        mod $store { $(on_store!(@one $store $attributes $test);)* }
    };
    (@one $store:ident [$($attribute:meta)*] $test:ident) => {
        #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        $(#[$attribute])*
        async fn $test() {
            crate::support::in_time(super::$test(crate::support::Backend::$store().await)).await;
        }
    };
}

/// An empty store, which several applications can open.
pub struct Backend {
    pub url: String,
    /// The store itself, if it has no URL.
    value: Option<Arc<dyn Store>>,
    _keep: Box<dyn Any + Send + Sync>,
}

impl Backend {
    pub fn at(url: String, keep: impl Any + Send + Sync) -> Self {
        Self { url, value: None, _keep: Box::new(keep) }
    }

    pub fn of(store: impl Store) -> Self {
        Self { value: Some(Arc::new(store)), ..Self::at(String::new(), ()) }
    }

    pub async fn memory() -> Self {
        Self::of(MemoryStore::new())
    }

    pub async fn sqlite_file() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self::at(format!("sqlite://{}/test.db", folder.path().display()), folder)
    }

    pub async fn open(&self) -> Arc<dyn Store> {
        match &self.value {
            Some(store) => store.clone(),
            None => dewdrop::store::open(&self.url).await.unwrap(),
        }
    }

    /// A builder for the components under one of this binary's modules.
    pub fn builder(&self, module: &str) -> Builder {
        match &self.value {
            Some(store) => scan(module).store(store.clone()),
            None => scan(module).store(&self.url),
        }
    }

    pub async fn start(&self, module: &str) -> Dewdrop {
        self.builder(module).start().await.unwrap()
    }

    pub async fn start_faulty(&self, module: &str) -> (Dewdrop, FaultyStore) {
        let store = FaultyStore::around(self.open().await);
        (scan(module).store(store.clone()).start().await.unwrap(), store)
    }

    pub async fn log(&self) -> Vec<RecordedEvent> {
        let store = self.open().await;
        let mut read = LogRead::forward(Position::START, Filter::all(), 1000);
        let mut events = Vec::new();
        loop {
            let page = store.read_log(&read).await.unwrap();
            events.extend(page.events);
            read.from = page.next;
            if page.is_last {
                return events;
            }
        }
    }

    /// Stores an event as another program would.
    pub async fn write_raw(
        &self,
        stream: &str,
        event_type: &str,
        payload: &str,
        metadata: &str,
    ) -> Position {
        let event = EventData::new(
            Uuid::new_v4(),
            event_type,
            std::time::SystemTime::now(),
            payload.as_bytes(),
            metadata.as_bytes(),
        );
        self.open()
            .await
            .append(Arc::new(Append::new(stream, ExpectedRevision::Any, vec![event])))
            .await
            .unwrap()
            .positions[0]
    }
}

pub fn scan(module: &str) -> Builder {
    Dewdrop::builder().scan(format!("suite::{module}")).store(MemoryStore::new())
}

/// The path of one of the workspace's programs.
#[cfg(any(feature = "cli", feature = "http"))]
pub fn program(name: &str) -> std::path::PathBuf {
    let test = std::env::current_exe().unwrap();
    let path =
        test.parent().unwrap().with_file_name(name.to_owned() + std::env::consts::EXE_SUFFIX);
    assert!(path.exists(), "only `cargo test --workspace --all-features` builds `{name}`");
    path
}

/// Turns a hang into a failure.
pub async fn in_time<T>(test: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(120), test).await.expect("the test hangs")
}

/// Returns once `condition` holds. It gives up before [`in_time`] does, to say which wait hangs.
#[track_caller]
pub fn eventually(mut condition: impl AsyncFnMut() -> bool) -> impl Future<Output = ()> {
    let caller = std::panic::Location::caller();
    async move {
        let mut ticks = tokio::time::interval(Duration::from_millis(5));
        let wait = async {
            while !condition().await {
                ticks.tick().await;
            }
        };
        let outcome = tokio::time::timeout(Duration::from_secs(100), wait).await;
        assert!(outcome.is_ok(), "the condition at {caller} never holds");
    }
}

#[track_caller]
pub fn assert_mentions(error: impl ToString, parts: &[&str]) {
    let text = error.to_string();
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in: {text}");
    }
}

/// What handlers did, in order.
#[derive(Clone, Default)]
pub struct Journal(Arc<Mutex<Vec<String>>>);

impl Journal {
    pub fn note(&self, entry: impl ToString) {
        self.0.lock().unwrap().push(entry.to_string());
    }

    pub fn entries(&self) -> Vec<String> {
        self.0.lock().unwrap().clone()
    }
}

/// Captures what is logged on this thread, until it is dropped.
pub struct Log {
    output: Output,
    _guard: tracing::subscriber::DefaultGuard,
    /// While there is only one subscriber, a thread that has none can make `tracing` switch a log
    /// line off for every thread.
    _second: tracing::Dispatch,
}

impl Log {
    pub fn capture() -> Self {
        Self::capture_down_to(tracing::Level::INFO)
    }

    pub fn capture_down_to(level: tracing::Level) -> Self {
        let output = Output::default();
        let writer = output.clone();
        let subscriber = tracing_subscriber::fmt().with_max_level(level);
        let subscriber = subscriber.with_writer(move || writer.clone()).finish();
        Self {
            output,
            _second: tracing::Dispatch::new(tracing_subscriber::registry()),
            _guard: tracing::subscriber::set_default(subscriber),
        }
    }

    pub fn text(&self) -> String {
        String::from_utf8(self.output.0.lock().unwrap().clone()).unwrap()
    }
}

#[derive(Clone, Default)]
struct Output(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Output {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
