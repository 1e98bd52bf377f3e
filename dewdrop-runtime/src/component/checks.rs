//! Checks that the selected components fit together.

use std::any::TypeId;
use std::hash::Hash;

use foldhash::HashMap;

use super::registry::Registry;
use crate::decision::ModelHandlers;
use crate::error::Error;

pub(super) fn check_names(registry: &Registry) -> Result<(), Error> {
    let leave_out = "leave one out with `.scan(..)` or `.exclude(..)`";
    let streams = registry.aggregates.iter().map(|one| (one.name, one.name, one.rust_name));
    if let Some((name, first, second)) = repeated(streams) {
        return Err(Error::configuration(format!(
            "`{first}` and `{second}` are both stored as `{name}`; rename one with `#[aggregate(name = \"..\")]`, or {leave_out}"
        )));
    }
    let processors = registry.processor_names().map(|(name, owner)| (name, name, owner));
    if let Some((name, first, second)) = repeated(processors) {
        return Err(Error::configuration(format!(
            "`{first}` and `{second}` would share the checkpoint `{name}`; give one another `name`, or {leave_out}"
        )));
    }
    let decisions =
        registry.decisions.iter().map(|one| (one.command.name, one.command.name, one.info.name));
    let namesakes = repeated(decisions);
    let commands = registry
        .command_handlers()
        .map(|one| (one.command.id, one.command.rust_name, one.info.name));
    let queries = registry.query_handlers().map(|one| (one.query, one.query_name, one.info.name));
    match repeated(commands).or_else(|| repeated(queries)) {
        Some((message, first, second)) => Err(Error::configuration(format!(
            "`{first}` and `{second}` both handle `{message}`; remove one"
        ))),
        None => namesakes.map_or(Ok(()), |(name, first, second)| {
            Err(Error::configuration(format!(
                "`{first}` and `{second}` both decide a command named `{name}`, and so would share \
                 idempotency keys; give one `#[command(name = \"..\")]`, or {leave_out}"
            )))
        }),
    }
}

/// Checks that each `#[model]` parameter has its aggregate, or its model's handlers.
pub(super) fn check_models(registry: &Registry) -> Result<(), Error> {
    for handler in registry.command_handlers() {
        for model in handler.models.iter().map(|parameter| parameter.model) {
            let has_handlers = |block: &&ModelHandlers| !block.handlers.is_empty();
            let problem = if model.is_aggregate {
                let is_missing = registry.aggregates.iter().all(|one| one.aggregate != model.id);
                is_missing.then_some(
                    "is not part of this application or context; check `.scan(..)` and `.exclude(..)`, or `.register` it",
                )
            } else {
                let is_empty =
                    registry.models.iter().filter(has_handlers).all(|one| one.model != model.id);
                is_empty.then_some(
                    "handles no event; give it an `impl` block with `#[decision_model]` and an `#[event_handler]`",
                )
            };
            if let Some(problem) = problem {
                let (name, model) = (handler.info.name, model.rust_name);
                return Err(Error::configuration(format!(
                    "`{name}` takes `{model}`, which {problem}"
                )));
            }
        }
    }
    Ok(())
}

/// Finds a key that occurs twice among `(key, name, owner)`, and gives its name and both owners.
fn repeated<'a, K: Eq + Hash>(
    claims: impl Iterator<Item = (K, &'a str, &'a str)>,
) -> Option<(&'a str, &'a str, &'a str)> {
    let mut owners = HashMap::default();
    claims
        .into_iter()
        .find_map(|(key, name, owner)| Some((name, owners.insert(key, owner)?, owner)))
}

/// Checks that every `Inject<T>` has its value.
pub(crate) fn check_needs(
    registry: &Registry,
    is_provided: impl Fn(TypeId) -> bool,
) -> Result<(), Error> {
    let aggregates = registry.aggregates.iter().flat_map(|aggregate| aggregate.handlers());
    let processors = registry.processors.iter().flat_map(|processor| processor.handlers());
    let sagas = registry.sagas.iter().flat_map(|saga| &saga.handlers).map(|handler| &handler.info);
    let models = registry.read_models.iter().flat_map(|model| model.handlers());
    let decisions = registry.decisions.iter().map(|decision| &decision.info);
    let decisions = decisions.chain(registry.model_handlers().map(|handler| &handler.info));
    for handler in aggregates.chain(decisions).chain(processors).chain(sagas).chain(models) {
        if let Some(need) =
            handler.needs.iter().flatten().find(|need| !need.values.into_iter().any(&is_provided))
        {
            return Err(need.unmet_in(&format!("`{}`", handler.name)));
        }
    }
    Ok(())
}
