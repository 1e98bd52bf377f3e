//! Payload formats other than JSON.

use serde_json::Value;

/// Stores event payloads in a format other than JSON.
///
/// Each event records its content type, so one store may hold several formats. The format must be
/// self-describing, as MessagePack and CBOR are, because upcasters work on the value.
pub trait Codec: Send + Sync + 'static {
    /// The name recorded with each event, such as `application/msgpack`. It must never change.
    fn content_type(&self) -> &str;

    /// The bytes to store.
    ///
    /// # Errors
    /// If the format cannot hold the value. The command then fails and nothing is stored.
    fn encode(&self, value: &Value) -> Result<Vec<u8>, Box<dyn std::error::Error + Send + Sync>>;

    /// The value in stored bytes.
    ///
    /// # Errors
    /// If the bytes are not in this format.
    fn decode(&self, bytes: &[u8]) -> Result<Value, Box<dyn std::error::Error + Send + Sync>>;
}

pub(crate) fn from_json(codec: &dyn Codec, json: &[u8]) -> Result<Vec<u8>, String> {
    let value = serde_json::from_slice(json).map_err(|error| error.to_string())?;
    let bytes = codec.encode(&value).map_err(|error| error.to_string())?;
    if codec.decode(&bytes).map_err(|error| error.to_string())? != value {
        return Err(format!("the codec for {} changes it", codec.content_type()));
    }
    Ok(bytes)
}

pub(crate) fn to_json(codec: &dyn Codec, bytes: &[u8]) -> Result<Vec<u8>, String> {
    let value = codec.decode(bytes).map_err(|error| error.to_string())?;
    serde_json::to_vec(&value).map_err(|error| error.to_string())
}

/// Writes a reply or an answer as JSON, for a caller from outside.
#[cfg(feature = "edge")]
pub type Encoder = fn(&dyn std::any::Any) -> Result<Vec<u8>, crate::error::Error>;
