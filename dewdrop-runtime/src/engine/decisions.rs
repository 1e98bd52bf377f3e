//! Readies a store for tags, and an engine's decider.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use crate::aggregate::Cells;
use crate::commit::CommandHandler;
use crate::decision::indexer::indexes_of;
use crate::decision::{Decider, ModelHandlers};
use crate::error::Error;
use crate::handler::Services;
use crate::store::StoreError;

/// `None` for a program with no decision and no `#[model]` parameter. Its events still get their
/// tags where the store allows, so that a later release has less to index.
pub(super) async fn open(
    services: &Arc<Services>,
    closing: &CancellationToken,
    decisions: Vec<CommandHandler>,
    models: Vec<ModelHandlers>,
    aggregates: &[Arc<Cells>],
) -> Result<Option<Arc<Decider>>, Error> {
    let handlers =
        aggregates.iter().flat_map(|cells| &cells.repository.definition.command_handlers);
    let with_models = handlers.filter(|handler| !handler.models.is_empty());
    let first = decisions.iter().chain(with_models).map(|handler| handler.info.name).next();
    let has_tags = services.catalog.types().any(|(event, _)| !event.options.tags.is_empty());
    let prepared = match services.store.tags() {
        _ if first.is_none() && !has_tags => return Ok(None),
        Some(tags) => tags.prepare_tags().await,
        None if first.is_none() => return Ok(None),
        None => Err(StoreError::Refused(
            "this store has no index of tags; use SQLite, PostgreSQL or the memory store".into(),
        )),
    };
    match (prepared, first) {
        (Ok(()), _) => {
            if services
                .catalog
                .types()
                .flat_map(|(event, _)| event.options.tags)
                .any(|tag| tag.is_personal)
            {
                services.keyring.ring().await?;
            }
            services.tag_indexes.get_or_init(|| indexes_of(services));
        }
        (Err(StoreError::Refused(why)), Some(name)) => {
            return Err(Error::configuration(format!("the decision `{name}` cannot run: {why}")));
        }
        (Err(StoreError::Refused(why)), None) => {
            tracing::warn!("events are stored without their tags: {why}");
        }
        (Err(error), _) => {
            return Err(Error::from(error).during("cannot prepare the index of tags"));
        }
    }
    let decider =
        first.map(|_| Decider::new(services, closing.clone(), decisions, models, aggregates));
    decider.transpose()
}
