//! Brings an old event's payload to the current version, in memory only.

use std::any::TypeId;
use std::fmt::Display;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::event::EventType;
use super::readable;
use crate::error::Error;

type UpcastFn = Box<dyn Fn(&[u8]) -> Result<Vec<u8>, String> + Send + Sync>;

/// One `#[upcaster]` function.
pub struct Upcaster {
    pub(crate) event: TypeId,
    pub(crate) source_hash: u64,
    pub(crate) token_hash: u64,
    pub(crate) name: &'static str,
    pub(crate) from: u32,
    pub(crate) to: u32,
    step: UpcastFn,
    /// The shape in which the upcaster reads the old payload.
    #[cfg(feature = "schema")]
    pub(crate) old_shape: super::shape::Trace,
}

impl Upcaster {
    /// A step from version `from` to the next, or to the current one if it returns the event.
    pub fn new<E: 'static, Old: DeserializeOwned, New: Serialize + 'static>(
        name: &'static str,
        (from, current): (u32, u32),
        (source_hash, token_hash): (u64, u64),
        upcast: impl Fn(Old) -> Result<New, String> + Send + Sync + 'static,
    ) -> Self {
        let event = TypeId::of::<E>();
        let to = if TypeId::of::<New>() == event { current } else { from.saturating_add(1) };
        let step = Box::new(move |json: &[u8]| {
            let old = serde_json::from_slice(json).map_err(|error| error.to_string())?;
            readable::to_json(&upcast(old)?)
        });
        Self {
            event,
            source_hash,
            token_hash,
            name,
            from,
            to,
            step,
            #[cfg(feature = "schema")]
            old_shape: super::shape::trace_reader::<Old>,
        }
    }
}

/// Wraps an upcaster's result. The inherent method takes a `Result`, and [`PlainUpcast`] the rest.
pub struct Upcast<T>(pub T);

impl<T, E: Display + 'static> Upcast<Result<T, E>> {
    /// The new payload, or why there is none. `register` makes the error's causes known.
    pub fn into_result(self, register: impl FnOnce()) -> Result<T, String> {
        self.0.map_err(|error| {
            register();
            Error::text_with_causes(&error, error.to_string())
        })
    }
}

/// See [`Upcast`].
pub trait PlainUpcast<T> {
    /// The new payload.
    fn into_result(self, register: impl FnOnce()) -> Result<T, String>;
}

impl<T> PlainUpcast<T> for Upcast<T> {
    fn into_result(self, _: impl FnOnce()) -> Result<T, String> {
        Ok(self.0)
    }
}

/// One event type's upcasters: the one at index `n` reads version `n + 1`.
pub(crate) struct Chain(pub(crate) Vec<Upcaster>);

impl Chain {
    pub(crate) fn new(event: &EventType, mut steps: Vec<Upcaster>) -> Result<Self, Error> {
        steps.sort_by_key(|step| step.from);
        let name = event.rust_name;
        if let Some([first, second]) = steps.array_windows().find(|[a, b]| a.from == b.from) {
            return Err(Error::configuration(format!(
                "`{}` and `{}` both upcast `{name}` from version {}; keep one",
                first.name, second.name, first.from
            )));
        }
        let current = event.options.version;
        if let Some(gap) =
            (1..current).find(|&version| steps.iter().all(|step| step.from != version))
        {
            return Err(Error::configuration(format!(
                "`{name}` is at version {current}, but nothing upcasts it from version {gap}; \
                 add an `#[upcaster(event = .., from = {gap})]`"
            )));
        }
        Ok(Self(steps))
    }

    pub(crate) fn run(&self, mut version: u32, json: &[u8]) -> Result<Vec<u8>, String> {
        let mut json = json.to_vec();
        while let Some(upcaster) = self.0.iter().find(|step| step.from == version) {
            json = (upcaster.step)(&json)
                .map_err(|cause| format!("the upcaster `{}` failed: {cause}", upcaster.name))?;
            version = upcaster.to;
        }
        Ok(json)
    }
}
