//! A stored view, as a processor sees it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64};

use async_trait::async_trait;

use super::generation::generation_of;
use super::layout::{TableName, TableType};
use super::link::Requests;
use super::recent_rows::RecentRows;
use super::window::Window;
use crate::clock::Micros;
use crate::error::Error;
use crate::handler::{Host, Services, Sources};
use crate::keyring::{ERASED_TYPE, Keyring};
use crate::message::{AnyEvent, Erased, Position};
use crate::panics;
use crate::processor::control::rewind_to;
use crate::processor::worker::Worker;
use crate::processor::{Consumer, Dispatcher, Runner, ViewPlace};
use crate::read_model::cache::CachePlace;
use crate::read_model::definition::ReadModelDefinition;
use crate::read_model::state::ModelHandlers;
use crate::store::kinds::VIEW_SEQUENCE;
use crate::store::tables::{Layout, Purpose, TableSession, Tables};
use crate::store::{Slots, Store};

pub(crate) struct View {
    pub(super) services: Arc<Services>,
    pub(super) definition: ReadModelDefinition,
    pub(super) handlers: ModelHandlers,
    pub(super) tables: Vec<Arc<TableType>>,
    /// The store that has the tables and the checkpoint.
    pub(super) store: Arc<dyn Store>,
    /// The key of this generation's slots: the view's name with the stream prefix, `#` and a hash.
    pub(super) key: String,
    pub(super) sequences: Slots<u64>,
    pub(super) has_several_logs: bool,
    /// Its tenant's, and those of the contexts whose events it keeps.
    pub(super) keyrings: Vec<Arc<Keyring>>,
    pub(super) has_personal_column: bool,
    pub(super) recent_rows: RecentRows,
    /// Held by the one worker of this node that has a window open, if there are several logs.
    pub(super) turn: tokio::sync::Mutex<()>,
    /// The name of its query handlers in `Waits`. Unlike its event handlers, they hold up nothing.
    pub(super) query_actor: Arc<str>,
    /// When this node last stored that the generation is in use.
    pub(super) kept_at: AtomicI64,
    /// When this node next looks for generations to drop.
    pub(super) next_upkeep: AtomicI64,
    /// Whether it has caught up at any time since this node started.
    pub(super) is_built: AtomicBool,
}

impl View {
    pub(crate) fn new(
        services: &Arc<Services>,
        sources: &Sources,
        store: &Arc<dyn Store>,
        mut definition: ReadModelDefinition,
        has_several_logs: bool,
    ) -> Result<Self, Error> {
        let view = definition.sql.spec.name;
        if store.tables().is_none() {
            return Err(Error::configuration(format!(
                "the stored view `{}` needs a database for its rows, and the store is not one; name a \
                 `sqlite://` or `postgres://` one with `.processor({view:?}, ProcessorOptions::new().database(url))`",
                definition.rust_name
            )));
        }
        let generation = generation_of(&definition, &services.catalog);
        let key = format!("{}#{generation}", services.naming.category(view));
        let handlers = ModelHandlers::take(&mut definition, &services.catalog);
        let mut tables = Vec::new();
        for (cache, handlers) in definition.caches.iter().zip(&handlers.caches) {
            let CachePlace::Table { row: Some(row), .. } = cache.field_type.place else {
                return Err(Error::mismatch::<TableType>());
            };
            let name = TableName {
                view,
                field: cache.name,
                tenant: services.tenant_name(),
                generation: &key,
            };
            let (handlers, keyring) = (Arc::clone(handlers), Arc::clone(&services.keyring));
            tables.push(Arc::new(TableType::new(tables.len(), name, row, handlers, keyring)));
        }
        Ok(Self {
            services: Arc::clone(services),
            keyrings: [services]
                .into_iter()
                .chain(sources.values())
                .map(|log| Arc::clone(&log.keyring))
                .collect(),
            has_personal_column: definition.has_personal_column(),
            definition,
            handlers,
            tables,
            store: Arc::clone(store),
            key,
            sequences: Slots::new(store, VIEW_SEQUENCE),
            has_several_logs,
            recent_rows: RecentRows::new(),
            turn: tokio::sync::Mutex::default(),
            query_actor: format!("a query of `{view}`").into(),
            kept_at: Micros::MIN.into(),
            next_upkeep: Micros::MIN.into(),
            is_built: false.into(),
        })
    }

    pub(crate) fn name(&self) -> &'static str {
        self.definition.sql.spec.name
    }

    pub(super) async fn begin(&self, purpose: Purpose) -> Result<Box<dyn TableSession>, Error> {
        let settings = &self.services.settings;
        let patience = match purpose {
            Purpose::Write => settings.lease,
            Purpose::Query { .. } | Purpose::Read => settings.handler_timeout,
        };
        Ok(self.database()?.begin_on_tables(purpose, patience).await?)
    }

    pub(super) fn database(&self) -> Result<&dyn Tables, Error> {
        self.store.tables().ok_or_else(Error::mismatch::<Self>)
    }

    /// The user's struct for one run of a handler, with the other end of its tables' links.
    pub(super) fn connected_model(&self) -> Result<(Box<Erased>, Requests), Error> {
        let mut model = panics::catch(self.definition.rust_name, self.definition.new)?;
        let requests = Requests::new();
        for (cache, table) in self.definition.caches.iter().zip(&self.tables) {
            if let CachePlace::Table { connect, .. } = cache.field_type.place {
                connect((cache.access)(&mut *model)?, &requests.link_to(table));
            }
        }
        Ok((model, requests))
    }

    /// The store's tables.
    pub(super) fn layouts(&self) -> Vec<Arc<Layout>> {
        self.tables.iter().flat_map(|table| table.layouts()).cloned().collect()
    }
}

#[async_trait]
impl Consumer for View {
    fn handles(&self, event: &AnyEvent) -> bool {
        self.handlers.handles(event)
            || (self.has_personal_column && event.event_type() == ERASED_TYPE)
    }

    fn follows_erasures(&self) -> bool {
        self.has_personal_column
    }

    async fn dispatcher<'a>(
        &'a self,
        worker: &'a Worker,
    ) -> Result<Option<Box<dyn Dispatcher + 'a>>, Error> {
        Ok(Some(Box::new(Window::new(self, worker).await?)))
    }

    async fn reset(&self, _: &Arc<dyn Host>, runners: &[Arc<Runner>]) -> Result<(), Error> {
        let mut session = self.begin(Purpose::Write).await?;
        session.empty_tables(&self.layouts()).await?;
        for runner in runners {
            runner
                .state
                .update_in(&mut *session, |state| rewind_to(state, Position::START))
                .await?;
        }
        Ok(session.commit().await?)
    }

    fn view(&self) -> Option<ViewPlace<'_>> {
        Some(ViewPlace { store: &self.store, key: &self.key })
    }
}
