//! The read models in this node's memory.

use serde::Serialize;

use super::AsText;
use crate::edge::Edge;
use crate::read_model::model::ModelFailure;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct ModelReport {
    pub name: &'static str,
    /// Set for a model that follows the log from start-up on.
    position: Option<AsText>,
    /// Until it has taken in the events that were stored before start-up, where those end.
    pub loading_until: Option<AsText>,
    /// Of a model that queries build.
    instances: usize,
    pub is_stopped: bool,
    pub error: Option<String>,
}

impl Edge {
    /// The permanent read models in this node's memory, each with its failure if it has one.
    #[must_use]
    pub fn read_models(&self) -> Vec<(&'static str, Option<ModelFailure>)> {
        self.handle.engine.models.iter().filter_map(|model| model.health()).collect()
    }

    pub(super) fn model_reports(&self) -> Vec<ModelReport> {
        let engine = &self.handle.engine;
        let mut reports: Vec<_> = (engine.models.iter())
            .map(|model| {
                let failure = model.health().and_then(|(_, failure)| failure);
                let position = model.position();
                let is_loading = position.is_some_and(|own| own < engine.head_at_start);
                ModelReport {
                    name: model.rust_name(),
                    position: position.map(AsText),
                    loading_until: is_loading.then_some(AsText(engine.head_at_start)),
                    instances: model.instances(),
                    is_stopped: failure.as_ref().is_some_and(|failure| failure.is_stopped),
                    error: failure.map(|failure| failure.error.to_string()),
                }
            })
            .collect();
        reports.sort_by_key(|report| report.name);
        reports
    }
}
