//! Reads and writes a saga's state, keeping the fields that only another release knows.

use serde_json::value::RawValue;

use super::saga_type::SagaType;
use crate::error::Error;
use crate::limits::SLOT_BYTES;
use crate::message::Erased;
use crate::message::personal::sealed;
use crate::message::readable::storable;
use crate::message::round_trip::RoundTrip;
use crate::message::unknown_fields::UnknownFields;
use crate::panics;

/// A saga's state while a handler has it.
pub(super) struct DecodedState {
    pub value: Box<Erased>,
    /// The value's JSON before the handler ran, if that is not what was stored.
    as_read: Option<Vec<u8>>,
}

impl SagaType {
    pub(super) fn new_state(&self) -> Result<Box<RawValue>, Error> {
        let value = panics::catch(self.definition.rust_name, self.definition.new)?;
        self.encode_state(&DecodedState { value, as_read: None }, RawValue::NULL)
    }

    pub(super) fn decode_state(&self, stored: &RawValue, key: &str) -> Result<DecodedState, Error> {
        let format = &self.definition.format;
        let stored = stored.get().as_bytes();
        let decode = || {
            let value = (format.decode)(stored).map_err(|cause| cause.to_string())?;
            let as_read = Some((format.encode_unchecked)(&*value)?).filter(|json| json != stored);
            Ok(DecodedState { value, as_read })
        };
        panics::catch(self.definition.rust_name, decode)?.map_err(|cause: String| {
            if sealed::is_about_key(&cause) {
                return Error::decoding(format!(
                    "cannot read the state of the saga {key}: {cause}"
                ));
            }
            let remedy = match cause.starts_with("duplicate field") {
                true => {
                    "two releases have each stored it under their own name, so replace its \
                     alias with a second field"
                }
                false => {
                    "give a new field `#[serde(default)]` or a renamed one \
                     `#[serde(rename = \"..\")]`"
                }
            };
            Error::decoding(format!(
                "cannot read the state of the saga {key}: {cause}; {remedy}, and retry"
            ))
        })
    }

    /// `stored` is what the state was decoded from.
    pub(super) fn encode_state(
        &self,
        state: &DecodedState,
        stored: &RawValue,
    ) -> Result<Box<RawValue>, Error> {
        let name = self.definition.rust_name;
        let format = &self.definition.format;
        let encode_again = |json: &[u8]| format.encode_again(json);
        let encode = || {
            let json = storable(&(format.encode)(&*state.value)?, SLOT_BYTES, &encode_again)?;
            let Some(as_read) = &state.as_read else { return Ok(json) };
            let trip = RoundTrip::between(stored.get().as_bytes(), as_read, &encode_again)?;
            let Some(unknown) = trip.and_then(UnknownFields::of) else { return Ok(json) };
            self.unknown_fields_met.call_once(|| {
                let field = &unknown.example;
                tracing::warn!(
                    "a running `{name}` has the field `{field}`, which this program does not know; it is \
                     kept for the release that does, as long as what holds it stays. If it was renamed, \
                     keep its stored name with `#[serde(rename = \"..\")]`"
                );
            });
            let merged = unknown.add_to(json.get().as_bytes())?;
            serde_json::from_slice(&merged).map_err(|cause| cause.to_string())
        };
        panics::catch(name, encode)?.map_err(|cause: String| {
            Error::encoding(format!("the state of `{name}` cannot be stored: {cause}"))
        })
    }
}
