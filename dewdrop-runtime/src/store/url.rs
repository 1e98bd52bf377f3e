//! Chooses a store by its URL.

use std::sync::Arc;

use futures_util::FutureExt;

use super::tail::TailGuard;
use super::{MemoryStore, OpenMode, Store};
use crate::error::Error;

/// Opens the store at `url`, as `Builder::store` does.
///
/// # Errors
/// If the URL is wrong, its cargo feature is off, or the store cannot be opened.
pub async fn open(url: impl AsRef<str>) -> Result<Arc<dyn Store>, Error> {
    Opener::default().open(url.as_ref(), OpenMode::Create, Arc::default()).boxed().await
}

/// Opens the store at `url`, and never creates a file, a schema or a table.
///
/// # Errors
/// As [`open`], and with the kind `NotFound` if no store is there.
pub async fn open_existing(url: impl AsRef<str>) -> Result<Arc<dyn Store>, Error> {
    Opener::default().open(url.as_ref(), OpenMode::Existing, Arc::default()).boxed().await
}

/// Opens stores by URL, and holds the connection pools that they may share.
#[derive(Default)]
pub(crate) struct Opener {
    #[cfg(feature = "postgres")]
    shared_pools: Option<super::postgres::SharedPools>,
}

impl Opener {
    /// An opener for many stores, each of which takes few connections unless its URL says
    /// otherwise.
    pub(crate) fn with_shared_pools() -> Self {
        Self {
            #[cfg(feature = "postgres")]
            shared_pools: Some(super::postgres::SharedPools::default()),
        }
    }

    /// `guard` comes from an earlier opening of the same store, or else is new.
    #[allow(unused_variables, reason = "only the SQL stores can be missing, or take a guard")]
    pub(crate) async fn open(
        &self,
        url: &str,
        mode: OpenMode,
        guard: Arc<TailGuard>,
    ) -> Result<Arc<dyn Store>, Error> {
        // Only the scheme is ever echoed, because the rest may hold a password.
        let Some((scheme, rest)) = split(url) else {
            return Err(unknown("the store URL has no scheme"));
        };
        match scheme.as_str() {
            "memory" if rest.is_empty() => Ok(Arc::new(MemoryStore::new())),
            "memory" => Err(Error::configuration(
                "`memory://` takes no name; to share a memory store, clone a `MemoryStore`",
            )),
            #[cfg(feature = "sqlite")]
            "sqlite" => Ok(Arc::new(super::sqlite::SqliteStore::open(rest, mode, guard).await?)),
            #[cfg(feature = "postgres")]
            "postgres" | "postgresql" => {
                let shared_pools = self.shared_pools.clone();
                let store = super::postgres::PostgresStore::open(rest, mode, guard, shared_pools);
                Ok(Arc::new(store.await?))
            }
            #[cfg(feature = "eventstore")]
            scheme if feature_for(scheme) == Some("eventstore") => Ok(Arc::new(
                super::kurrent::KurrentStore::open(&format!("{scheme}://{rest}")).await?,
            )),
            other => Err(match feature_for(other) {
                Some(feature) => Error::configuration(format!(
                    "`{other}://` stores need the cargo feature `{feature}`; add it to `dewdrop` in Cargo.toml"
                )),
                None => unknown(&format!("`{scheme}://` is not a kind of store")),
            }),
        }
    }
}

/// Splits a URL into its scheme, in lower case, and the rest after `://`. Only `sqlite:` may leave
/// out the slashes.
fn split(url: &str) -> Option<(String, &str)> {
    let (scheme, rest) = url.trim().split_once(':').filter(|(scheme, _)| is_scheme(scheme))?;
    let scheme = scheme.to_ascii_lowercase();
    let rest = rest.strip_prefix("//").or((scheme == "sqlite").then_some(rest))?;
    Some((scheme, rest))
}

/// Whether each opening of this URL gives a new, empty store.
pub(crate) fn is_in_memory(url: &str) -> bool {
    split(url).is_some_and(|(scheme, rest)| {
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let has_mode = query.split('&').any(|pair| pair == "mode=memory");
        scheme == "memory" || (scheme == "sqlite" && (path == ":memory:" || has_mode))
    })
}

fn is_scheme(text: &str) -> bool {
    (1..=32).contains(&text.len()) && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '+')
}

fn feature_for(scheme: &str) -> Option<&'static str> {
    match scheme.strip_suffix("+discover").unwrap_or(scheme) {
        "sqlite" => Some("sqlite"),
        "postgres" | "postgresql" => Some("postgres"),
        "esdb" | "kdb" | "kurrent" | "kurrentdb" => Some("eventstore"),
        _ => None,
    }
}

fn unknown(problem: &str) -> Error {
    Error::configuration(format!(
        "{problem}; start it with `sqlite://`, `postgres://`, `kurrentdb://`, `esdb://` or `memory://`"
    ))
}

/// What [`IntoStore`] gives.
#[doc(hidden)]
#[derive(Clone)]
pub enum StoreSource {
    Url(String),
    Value(Arc<dyn Store>),
}

/// A store's URL, or a store.
#[diagnostic::on_unimplemented(message = "`{Self}` is neither a store URL nor a `Store`")]
pub trait IntoStore {
    #[doc(hidden)]
    fn into_source(self) -> StoreSource;
}

impl<S: Store> IntoStore for S {
    fn into_source(self) -> StoreSource {
        StoreSource::Value(Arc::new(self))
    }
}

impl IntoStore for Arc<dyn Store> {
    fn into_source(self) -> StoreSource {
        StoreSource::Value(self)
    }
}

impl IntoStore for String {
    fn into_source(self) -> StoreSource {
        StoreSource::Url(self)
    }
}

impl IntoStore for &String {
    fn into_source(self) -> StoreSource {
        StoreSource::Url(self.clone())
    }
}

impl IntoStore for &str {
    fn into_source(self) -> StoreSource {
        StoreSource::Url(self.to_owned())
    }
}
