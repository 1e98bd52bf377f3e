//! How an engine reaches the other bounded contexts, without knowing of tenants.

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;

use super::handle::Handle;
use crate::error::Error;
use crate::work::SentCommand;

/// The tenant that an engine belongs to.
#[async_trait]
pub(crate) trait ContextRouter: Any + Send + Sync {
    /// The engine of the context that handles a stored command, unless this tenant handles it.
    async fn engine_for(&self, command: &SentCommand) -> Result<Option<Arc<Handle>>, Error>;
}
