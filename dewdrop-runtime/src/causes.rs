//! Finds what led to a handler's error.
//!
//! A handler's error needs only `Debug` and `Display`, so generic code cannot ask for its `source`.
//! Generated code, which knows the type, registers how to.

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::error::Error as StdError;
use std::marker::PhantomData;

use parking_lot::RwLock;

use crate::error::ErrorKind;

type AsStd = fn(&dyn Any) -> Option<&(dyn StdError + 'static)>;
type Boxed = dyn StdError + Send + Sync + 'static;

/// A chain that is longer than this is taken to be a circle.
const MOST_CAUSES: usize = 32;

/// Applications share this, since it holds only facts about types.
static ERROR_TYPES: RwLock<BTreeMap<TypeId, AsStd>> = RwLock::new(BTreeMap::new());

/// Registers the error in a handler's return type `T`. By autoref, a call on `&&&ErrorProbe` takes
/// the first of the traits below that fits.
pub struct ErrorProbe<T>(PhantomData<T>);

impl<T> ErrorProbe<T> {
    /// The probe for `T`.
    pub const IT: Self = Self(PhantomData);

    /// The probe for the type of a value.
    pub fn of(_: &T) -> Self {
        Self::IT
    }
}

/// A `Result` whose error implements `std::error::Error`.
pub trait ErrorIsStd {
    /// Makes the error's causes known.
    fn register(&self);
}

impl<T, E: StdError + 'static> ErrorIsStd for &&ErrorProbe<Result<T, E>> {
    fn register(&self) {
        ERROR_TYPES.write().insert(TypeId::of::<E>(), |error| Some(error.downcast_ref::<E>()?));
    }
}

/// A `Result` whose error holds a `std::error::Error`, as a `Box` or anyhow's does.
pub trait ErrorHoldsStd {
    /// Makes the error's causes known.
    fn register(&self);
}

impl<T, E: AsRef<Boxed> + 'static> ErrorHoldsStd for &ErrorProbe<Result<T, E>> {
    fn register(&self) {
        let as_std: AsStd = |error| Some(error.downcast_ref::<E>()?.as_ref());
        ERROR_TYPES.write().insert(TypeId::of::<E>(), as_std);
    }
}

/// Every other return type.
pub trait ErrorIsPlain {
    /// Does nothing, since there are no causes.
    fn register(&self) {}
}

impl<T> ErrorIsPlain for ErrorProbe<T> {}

/// The error and then its causes. It is empty if the type has none to give.
pub(crate) fn chain(error: &dyn Any) -> impl Iterator<Item = &(dyn StdError + 'static)> {
    let as_std = ERROR_TYPES.read().get(&error.type_id()).copied();
    std::iter::successors(as_std.and_then(|as_std| as_std(error)), |error| (*error).source())
        .take(MOST_CAUSES)
}

/// What led to an error whose own text is `text`, without what that text says already.
pub(crate) fn of(error: &dyn Any, text: &str) -> Option<String> {
    let mut causes: Vec<String> = Vec::new();
    for (depth, link) in chain(error).enumerate().filter(|(_, link)| !link.is::<Failure>()) {
        let drivers = drivers_text(link);
        let is_last = drivers.is_some();
        let cause = drivers.or_else(|| (depth > 0).then(|| link.to_string()));
        let is_new = |cause: &String| {
            !text.contains(cause) && !causes.iter().any(|earlier| earlier.contains(cause))
        };
        let new = cause.filter(is_new);
        causes.extend(new);
        if is_last {
            break;
        }
    }
    (!causes.is_empty()).then(|| causes.join(": "))
}

/// Whether an error, whose own text is `text`, only passes on a database's. It may then quote SQL.
#[cfg(feature = "edge")]
#[cfg_attr(not(feature = "sqlite"), expect(unused_variables))]
pub(crate) fn is_from_database(error: &dyn Any, text: &str) -> bool {
    // A missing row is an answer, once the handler has put it in an error of its own.
    #[cfg(feature = "sqlite")]
    if !error.is::<rusqlite::Error>() && text == rusqlite::Error::QueryReturnedNoRows.to_string() {
        return false;
    }
    let mut links = chain(error);
    links.next().and_then(drivers_text).is_some() || links.next().is_some_and(is_within_drivers)
}

/// Whether it is the cause that a driver's error has. It stands alone in the chain of an error that
/// is `#[error(transparent)]`.
#[cfg_attr(not(any(feature = "sqlite", feature = "postgres")), expect(unused_variables))]
#[cfg(feature = "edge")]
fn is_within_drivers(error: &(dyn StdError + 'static)) -> bool {
    #[cfg(feature = "postgres")]
    if error.is::<tokio_postgres::error::DbError>() {
        return true;
    }
    #[cfg(feature = "sqlite")]
    if error.is::<rusqlite::ffi::Error>() {
        return true;
    }
    false
}

/// The whole text of a database driver's error, whose own causes are not to be shown.
#[cfg_attr(not(any(feature = "sqlite", feature = "postgres")), expect(unused_variables))]
fn drivers_text(error: &(dyn StdError + 'static)) -> Option<String> {
    #[cfg(feature = "postgres")]
    if let Some(error) = error.downcast_ref() {
        return Some(crate::error::postgres_text(error));
    }
    #[cfg(feature = "postgres")]
    if let Some(error) = error.downcast_ref() {
        return Some(crate::error::server_text(error));
    }
    #[cfg(feature = "sqlite")]
    if error.is::<rusqlite::Error>() {
        return Some(error.to_string());
    }
    None
}

/// The causes of a refusal, as the `source` of its [`Error`](crate::Error).
#[derive(Clone, Debug)]
pub(crate) struct Causes(pub String);

impl std::fmt::Display for Causes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl StdError for Causes {}

/// The `source` of an [`Error`](crate::Error) that is a failure, and no refusal. It shows that a
/// handler's own error holds one, even if `#[error(transparent)]` has left that out of the chain.
#[derive(Clone, Debug)]
pub(crate) struct Failure(pub ErrorKind);

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "a failure of the kind `{:?}`", self.0)
    }
}

impl StdError for Failure {}

/// The kind of Dewdrop's failure that a handler's error passes on, if it does.
pub(crate) fn failure_in(error: &dyn Any) -> Option<ErrorKind> {
    chain(error).find_map(|link| link.downcast_ref()).map(|&Failure(kind)| kind)
}
