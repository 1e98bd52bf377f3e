//! Which exposed events the outside may publish. An event may be readable and not publishable.

use tokio::time::Instant;

use super::Edge;
use crate::commit::backlog::Busy;
use crate::component::exposure::{ExposedEvent, ExposedKind};
use crate::engine::exposed::Search;
use crate::error::Error;
use crate::handler::MessageKind;
use crate::limits::PAGE_EVENTS;
use crate::message::naming::DECIDED;
use crate::message::origin::Origin;
use crate::store::{Filter, LogPages, LogRead};

impl Edge {
    fn exposed_event(&self, name: &str) -> Option<(ExposedEvent, &Origin)> {
        let ExposedKind::Event(exposed) = self.exposure(MessageKind::Event, name)?.kind else {
            return None;
        };
        let catalog = &self.handle.engine.services.catalog;
        Some((exposed, &catalog.origins[catalog.kind_of(exposed.event.id)?]))
    }

    /// Whether the outside may publish this exposed event, as far as is known without the log.
    #[must_use]
    pub fn seems_publishable(&self, name: &str) -> bool {
        self.exposed_event(name).is_some_and(|(exposed, origin)| {
            let contexts = &origin.contexts;
            let is_ours = contexts.is_empty() || contexts.iter().any(|own| own == self.tenant());
            exposed.is_publishable.unwrap_or(is_ours && !origin.is_aggregates())
        })
    }

    /// The exposed event of this name, if the outside may publish it.
    pub(crate) async fn publishable(&self, name: &str) -> Result<ExposedEvent, Error> {
        let found = self.exposed_event(name).filter(|_| self.seems_publishable(name));
        if let Some((exposed, origin)) = found.filter(|(one, _)| one.is_publishable.is_none()) {
            let patience = self.handle.engine.services.settings.wait_timeout;
            // The search keeps its progress, so after a timeout the next call continues it.
            let search = tokio::time::timeout(patience, self.search_log(&exposed, origin)).await;
            search
                .map_err(|_| Busy("the log is still being searched for this event's origin"))??;
        }
        let Some((exposed, _)) = found.filter(|_| self.seems_publishable(name)) else {
            let reason = format!("only this application can publish {name:?}; send a command");
            return Err(Error::refused(reason));
        };
        Ok(exposed)
    }

    /// Notes in `origin` if an aggregate or a decision has stored the event, on any node and at any time.
    async fn search_log(&self, exposed: &ExposedEvent, origin: &Origin) -> Result<(), Error> {
        let search = self.handle.engine.exposed.searches.get(&exposed.event.id);
        let asked = Instant::now();
        let mut progress = search.ok_or_else(Error::mismatch::<Search>)?.0.lock().await;
        // A search that began after this call was made has already covered the log for this call.
        if progress.began.is_some_and(|began| began > asked) {
            return Ok(());
        }
        let began = Instant::now();
        let ours = self.prefixed("_");
        let decided = self.prefixed(DECIDED);
        let is_published =
            |stream: &str| stream.starts_with(&ours) && !stream.starts_with(&decided);
        let filter = Filter::of_type(&exposed.event);
        let mut pages =
            LogPages::new(self.store(), LogRead::forward(progress.position, filter, PAGE_EVENTS));
        while !origin.is_aggregates()
            && let Some(page) = pages.next().await?
        {
            let mut streams = page.events.iter().map(|event| &*event.stream);
            if streams.any(|stream| self.owns(stream) && !is_published(stream)) {
                origin.note_aggregate();
            }
            progress.position = page.next;
        }
        progress.began = Some(began);
        Ok(())
    }
}
