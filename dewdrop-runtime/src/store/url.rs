//! Chooses a store by its URL.

use std::sync::Arc;

use super::{MemoryStore, Store};
use crate::error::Error;

/// Opens the store at `url`, as `Builder::store` does.
///
/// # Errors
/// If the URL is wrong, its cargo feature is off, or the store cannot be opened.
pub async fn open(url: impl AsRef<str>) -> Result<Arc<dyn Store>, Error> {
    futures_util::FutureExt::boxed(open_trimmed(url.as_ref().trim(), IfMissing::Create)).await
}

/// Opens the store at `url`, and never creates a file, a schema or a table.
///
/// # Errors
/// As [`open`], and with the kind `NotFound` if no store is there.
pub async fn open_existing(url: impl AsRef<str>) -> Result<Arc<dyn Store>, Error> {
    futures_util::FutureExt::boxed(open_trimmed(url.as_ref().trim(), IfMissing::Fail)).await
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfMissing {
    Create,
    Fail,
}

#[allow(unused_variables, reason = "only the SQL stores can be missing")]
async fn open_trimmed(url: &str, if_missing: IfMissing) -> Result<Arc<dyn Store>, Error> {
    // Only the scheme is ever echoed, because the rest may hold a password.
    let parts = url.split_once("://").filter(|(scheme, _)| is_scheme(scheme));
    let Some((scheme, rest)) = parts else {
        return Err(unknown("the store URL has no scheme"));
    };
    match scheme.to_ascii_lowercase().as_str() {
        "memory" if rest.is_empty() => Ok(Arc::new(MemoryStore::new())),
        "memory" => Err(Error::configuration(
            "`memory://` takes no name; to share a memory store, clone a `MemoryStore`",
        )),
        #[cfg(feature = "sqlite")]
        "sqlite" => Ok(Arc::new(super::sqlite::SqliteStore::open(rest, if_missing).await?)),
        #[cfg(feature = "postgres")]
        "postgres" | "postgresql" => {
            Ok(Arc::new(super::postgres::PostgresStore::open(rest, if_missing, None).await?))
        }
        #[cfg(feature = "eventstore")]
        scheme if feature_for(scheme) == Some("eventstore") => {
            Ok(Arc::new(super::kurrent::KurrentStore::open(&format!("{scheme}://{rest}")).await?))
        }
        other => Err(match feature_for(other) {
            Some(feature) => Error::configuration(format!(
                "`{other}://` stores need the cargo feature `{feature}`; add it to `dewdrop` in Cargo.toml"
            )),
            None => unknown(&format!("`{scheme}://` is not a kind of store")),
        }),
    }
}

/// Opens many stores, which take few connections unless their URLs say otherwise.
#[derive(Default)]
pub(crate) struct Sparing {
    #[cfg(feature = "postgres")]
    commons: super::postgres::Commons,
}

impl Sparing {
    pub(crate) async fn open(&self, url: &str) -> Result<Arc<dyn Store>, Error> {
        #[cfg(feature = "postgres")]
        if let Some((scheme, rest)) = url.trim().split_once("://")
            && feature_for(&scheme.to_ascii_lowercase()) == Some("postgres")
            && !rest.contains("pool_size=")
        {
            let has_parameters = rest.rsplit('@').next().is_some_and(|rest| rest.contains('?'));
            let location = format!("{rest}{}pool_size=3", if has_parameters { '&' } else { '?' });
            let commons = Some(self.commons.clone());
            let store = super::postgres::PostgresStore::open(&location, IfMissing::Create, commons);
            return Ok(Arc::new(futures_util::FutureExt::boxed(store).await?));
        }
        open(url).await
    }
}

fn is_scheme(text: &str) -> bool {
    (1..=32).contains(&text.len()) && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '+')
}

fn feature_for(scheme: &str) -> Option<&'static str> {
    match scheme.strip_suffix("+discover").unwrap_or(scheme) {
        "sqlite" => Some("sqlite"),
        "postgres" | "postgresql" => Some("postgres"),
        "esdb" | "kurrentdb" => Some("eventstore"),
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
