//! What one message passes on to those that follow from it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::metadata::Metadata;

/// The message that led to another.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Cause {
    pub message_id: Uuid,
    pub correlation_id: Uuid,
    #[serde(skip)]
    pub tenant: Option<Arc<str>>,
    /// The correlated metadata.
    pub metadata: Metadata,
}
