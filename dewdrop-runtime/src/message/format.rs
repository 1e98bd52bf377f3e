//! How the values of one of the user's types are written and read.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::readable::{self, would_not_read_back};
use super::round_trip::RoundTrip;
use super::{Erased, downcast};

/// The serde code of a stored type: an event, a state or a command.
#[derive(Clone, Copy)]
pub(crate) struct JsonFormat {
    /// Refuses a value that JSON cannot hold.
    pub encode: fn(&Erased) -> Result<Vec<u8>, String>,
    pub encode_unchecked: fn(&Erased) -> Result<Vec<u8>, String>,
    pub decode: fn(&[u8]) -> serde_json::Result<Box<Erased>>,
    /// Behind a feature, since tracing compiles each type's serde code once more.
    #[cfg(feature = "schema")]
    pub shape: super::shape::Trace,
}

impl JsonFormat {
    pub(crate) fn of<T: Serialize + DeserializeOwned + Send + Sync + 'static>() -> Self {
        Self {
            encode: |value| {
                readable::to_json(downcast::<T>(value).map_err(|error| error.to_string())?)
            },
            encode_unchecked: |value| {
                let value = downcast::<T>(value).map_err(|error| error.to_string())?;
                serde_json::to_vec(value).map_err(|cause| cause.to_string())
            },
            decode: |json| Ok(Box::new(serde_json::from_slice::<T>(json)?)),
            #[cfg(feature = "schema")]
            shape: super::shape::trace::<T>,
        }
    }

    /// The format of a saga's state. A unit struct is stored as `null`, and may gain fields.
    pub(crate) fn of_state<T: Serialize + DeserializeOwned + Send + Sync + 'static>() -> Self {
        let decode = |json: &[u8]| {
            let decode = Self::of::<T>().decode;
            decode(json).or_else(|cause| if json == b"null" { decode(b"{}") } else { Err(cause) })
        };
        Self { decode, ..Self::of::<T>() }
    }

    /// Decodes `json`, and encodes the result.
    pub(crate) fn encode_again(&self, json: &[u8]) -> Result<Vec<u8>, String> {
        (self.encode_unchecked)(&*(self.decode)(json).map_err(|cause| cause.to_string())?)
    }

    /// Gives `inspect` what became of `json` in `value`, which was decoded from it. The result is
    /// `None` if nothing changed.
    pub(crate) fn compare<T>(
        &self,
        json: &[u8],
        value: &Erased,
        inspect: impl FnOnce(RoundTrip<'_>) -> T,
    ) -> Result<Option<T>, String> {
        let again = (self.encode_unchecked)(value)?;
        let encode_again = |json: &[u8]| self.encode_again(json);
        Ok(RoundTrip::between(json, &again, &encode_again)?.map(inspect))
    }

    /// Decodes JSON that is about to be stored, and fails if a field is lost on the way. Fields at
    /// the top that are named in `skipped` may be lost.
    pub(crate) fn read_back(&self, json: &[u8], skipped: &[&str]) -> Result<Box<Erased>, String> {
        let value = (self.decode)(json).map_err(would_not_read_back)?;
        let loss = self.compare(json, &*value, |trip| trip.refuse_loss(skipped));
        loss.map_err(would_not_read_back)?.transpose().map(|_| value)
    }
}
