//! Turns definitions of processors, sagas, stored views and SQL read models into runners.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::stores::Stores;
use crate::component::Registry;
use crate::error::Error;
use crate::handler::{QueryHandler, Services, Sources};
use crate::processor::input::{Handled, Input};
use crate::processor::input_record::InputRecord;
use crate::processor::{
    Consumer, Gauges, HandlerSet, OutboxConsumer, ProcessorSpec, Runner, RunnerParts,
};
use crate::read_model::definition::ReadModelDefinition;
use crate::saga::SagaType;
use crate::sql_model::model::SqlModel;
use crate::store::{Dialect, Filter, MemoryStore};
use crate::view::model::View;
use crate::work::Timers;
use crate::work::timers::OUTBOX;

/// A processor, a saga, a stored view, a SQL read model or the outbox.
pub(crate) struct ProcessorGroup {
    pub name: Arc<str>,
    /// One runner for each log that the processor reads.
    pub runners: Vec<Arc<Runner>>,
    pub sagas: Option<Arc<SagaType>>,
    pub sql_model: Option<Arc<SqlModel>>,
    pub view: Option<Arc<View>>,
    pub query_handlers: Vec<QueryHandler>,
    /// The engine's `periods_ended` when the gauges were last read, and that reading.
    pub gauges: parking_lot::Mutex<Option<(u64, Gauges)>>,
}

impl ProcessorGroup {
    pub(crate) fn of(name: Arc<str>, runners: Vec<Arc<Runner>>) -> Self {
        Self {
            name,
            runners,
            sagas: None,
            sql_model: None,
            view: None,
            query_handlers: Vec::new(),
            gauges: None.into(),
        }
    }

    /// An inline model follows no other context, so it has one runner.
    pub(super) fn inline_model(&self) -> Option<(Arc<SqlModel>, Arc<Runner>)> {
        self.sql_model.clone().zip(self.runners.first().filter(|runner| runner.is_inline).cloned())
    }
}

/// What the processors of one engine are built on.
pub(crate) struct GroupBuilder<'a> {
    pub services: &'a Arc<Services>,
    pub sources: &'a Sources,
    pub stores: &'a Stores,
    /// The bounded context whose components these are.
    pub context: Option<&'a str>,
}

impl GroupBuilder<'_> {
    /// Builds every processor group, taking the definitions out of `registry`. The outbox is last.
    pub(super) fn build_all(
        &self,
        registry: &mut Registry,
    ) -> Result<Vec<Arc<ProcessorGroup>>, Error> {
        let services = self.services;
        let mut all = Vec::new();
        for definition in registry.processors.drain(..).map(Arc::new) {
            let consumer = Arc::new(HandlerSet::new(&definition, &services.catalog)?);
            all.push(self.group(definition.spec, consumer, &definition.handled(), None)?);
        }
        for definition in registry.sagas.drain(..).map(Arc::new) {
            let mut streams = definition.spec.streams.iter();
            let follows_contexts = streams.any(|stream| stream.source(self.sources).is_some());
            let sagas = Arc::new(SagaType::new(services, &definition, follows_contexts));
            let handled = definition.handled();
            let timers = Some(Arc::clone(&sagas.timers));
            let group = self.group(definition.spec, Arc::clone(&sagas) as _, &handled, timers)?;
            all.push(ProcessorGroup { sagas: Some(sagas), ..group });
        }
        for model in registry.read_models.extract_if(.., |model| model.dialect.is_some()) {
            all.push(self.sql_model(model)?);
        }
        for model in registry.read_models.extract_if(.., |model| model.is_view()) {
            all.push(self.view(model)?);
        }
        all.sort_by(|a, b| a.name.cmp(&b.name));
        let spec = ProcessorSpec::plain(OUTBOX, false);
        let timers = Some(Arc::clone(&services.outbox));
        all.push(self.group(spec, Arc::new(OutboxConsumer), &[], timers)?);
        Ok(all.into_iter().map(Arc::new).collect())
    }

    fn sql_model(&self, model: ReadModelDefinition) -> Result<ProcessorGroup, Error> {
        let ReadModelDefinition { sql: sql_model, query_handlers, dialect, rust_name, .. } = model;
        let definition = Arc::new(sql_model);
        let services = self.services;
        let own = self.stores.databases.get(definition.spec.name);
        let store = own.unwrap_or(&services.store);
        if store.database().map(|database| database.dialect()) != dialect {
            let scheme = dialect.map_or("", Dialect::scheme);
            let name = definition.spec.name;
            return Err(Error::configuration(match own {
                Some(_) => format!(
                    "the SQL read model `{rust_name}` needs a `{scheme}` database, and was given another kind"
                ),
                None if definition.spec.is_inline => format!(
                    "the read model `{rust_name}` is `inline`, so the store itself has to be a `{scheme}` one"
                ),
                None => format!(
                    "the SQL read model `{rust_name}` needs a `{scheme}` database, and the store is not one; name one \
                     with `.processor({name:?}, ProcessorOptions::new().database(url))`"
                ),
            }));
        }
        let handlers = HandlerSet::new(&definition, &services.catalog)?;
        let sql_model = Arc::new(SqlModel::new(handlers, Arc::clone(store)));
        let group =
            self.group(definition.spec, Arc::clone(&sql_model) as _, &definition.handled(), None)?;
        Ok(ProcessorGroup { sql_model: Some(sql_model), query_handlers, ..group })
    }

    fn view(&self, mut model: ReadModelDefinition) -> Result<ProcessorGroup, Error> {
        let spec = model.sql.spec;
        let query_handlers = std::mem::take(&mut model.query_handlers);
        let store = self.stores.databases.get(spec.name).unwrap_or(&self.services.store);
        // A query would hold that connection against the view itself. Such a store ends with the process.
        let in_memory = store.tables().is_some_and(|tables| tables.has_one_connection());
        let store = &if in_memory { Arc::new(MemoryStore::new()) } else { Arc::clone(store) };
        let logs =
            spec.streams.iter().map(|stream| stream.source(self.sources).map(|(name, _)| name));
        // The erasures that concern its rows are in its own tenant's log.
        let logs = logs.chain(model.has_personal_column().then_some(None));
        let has_several_logs = logs.collect::<BTreeSet<_>>().len() > 1;
        let view =
            Arc::new(View::new(self.services, self.sources, store, model, has_several_logs)?);
        let group = self.group(spec, Arc::clone(&view) as _, &[], None)?;
        Ok(ProcessorGroup { view: Some(view), query_handlers, ..group })
    }

    fn group(
        &self,
        spec: ProcessorSpec,
        consumer: Arc<dyn Consumer>,
        handlers: &[Handled],
        timers: Option<Arc<Timers>>,
    ) -> Result<ProcessorGroup, Error> {
        let name = Arc::<str>::from(spec.name);
        let mut filters = BTreeMap::<Option<&str>, Vec<Filter>>::new();
        if spec.streams.is_empty() || timers.is_some() {
            let by_type = handlers.iter().filter(|_| spec.streams.is_empty());
            let filter_of =
                |one: &Handled| one.event.as_ref().map_or_else(Filter::all, Filter::of_type);
            filters.insert(None, by_type.map(filter_of).collect());
        }
        for &stream in spec.streams {
            let source = stream.source(self.sources);
            let log = source.map_or(self.services, |(_, services)| services);
            let filter = stream.filter(log, "").map_err(Error::configuration)?;
            filters.entry(source.map(|(context, _)| context)).or_default().push(filter);
        }
        if consumer.follows_erasures() {
            let erasures = Filter::default().or_stream(self.services.keyring.erasure_stream());
            filters.entry(None).or_default().push(erasures);
        }
        if spec.is_inline && filters.keys().any(Option::is_some) {
            return Err(Error::configuration(format!(
                "`{name}` is `inline`, so it cannot follow another context"
            )));
        }
        let runner = |(context, filters): (Option<&str>, Vec<Filter>)| {
            let source = context.and_then(|context| {
                Some((context.to_owned(), Arc::clone(self.sources.get(context)?)))
            });
            let name = Arc::clone(&name);
            let consumer = Arc::clone(&consumer);
            let filter = Filter::union(&filters);
            let timers = timers.clone().filter(|_| source.is_none());
            // A view that handles more is another generation, with a checkpoint of its own.
            let is_shared_by_releases = spec.name != OUTBOX && consumer.view().is_none();
            let inputs = is_shared_by_releases.then(|| self.input_record(spec, handlers, context));
            let parts = RunnerParts { name, spec, consumer, filter, source, timers, inputs };
            Runner::new(self.services, parts)
        };
        let runners = filters.into_iter().map(runner).collect();
        Ok(ProcessorGroup::of(name, runners))
    }

    /// The record of what a processor handles in the log of `context`, or in its own tenant's.
    fn input_record(
        &self,
        spec: ProcessorSpec,
        handlers: &[Handled],
        context: Option<&str>,
    ) -> InputRecord {
        let mut streams = spec.streams.to_vec();
        streams.retain(|stream| stream.source(self.sources).map(|(name, _)| name) == context);
        let streams = (!spec.streams.is_empty()).then_some(&*streams);
        let inputs = Input::all(streams, handlers, &self.services.catalog);
        match context.and_then(|context| self.sources.get(context)) {
            Some(log) => {
                InputRecord::new(log, spec.name, Some(self.context.unwrap_or_default()), inputs)
            }
            None => InputRecord::new(self.services, spec.name, None, inputs),
        }
    }
}
