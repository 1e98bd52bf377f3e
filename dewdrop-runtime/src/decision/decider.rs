//! One engine's decisions: their handlers, their lanes, and the cache of idle models.

use std::any::TypeId;
use std::num::NonZeroUsize;
use std::sync::Arc;

use foldhash::HashMap;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::indexer::Indexer;
use super::kind::{ModelHandlers, ModelKey, ModelKind, ModelState, Wanted};
use super::lanes::{Lanes, Placed};
use super::request::{Request, Selection};
use super::round;
use crate::aggregate::Cells;
use crate::aggregate::turns::Turns;
use crate::commit::backlog::{Backlog, Busy};
use crate::commit::job::Refusal;
use crate::commit::{CommandError, CommandHandler, Job};
use crate::error::Error;
use crate::handler::Services;
use crate::handler::model::{ModelParameter, Models, NO_MODELS};
use crate::limits::DECISION_MODELS;
use crate::message::{Erased, ValidationErrors};
use crate::panics;
use crate::store::shared_calls::SharedCalls;
use crate::store::tags::{Found, TagQuery};

/// The most commands under way. A request outlives a caller who gives up, so with no limit an
/// overload would leave ever more of them waiting for the store.
const COMMANDS: usize = 8192;
/// A command counts once more for each this many models, which take memory too.
const MODELS_PER_COMMAND: usize = 16;

pub(crate) struct Decider {
    pub(super) services: Arc<Services>,
    /// The `#[decision]` functions.
    pub decisions: Vec<CommandHandler>,
    pub indexer: Arc<Indexer>,
    pub(super) kinds: Vec<ModelKind>,
    kind_numbers: HashMap<TypeId, usize>,
    pub(super) lanes: Mutex<Lanes>,
    /// Decision models that no round has. An idle aggregate is in the cache of its [`Cells`].
    pub(super) cache: Mutex<LruCache<ModelKey, ModelState>>,
    pub(super) finder: SharedCalls<Vec<TagQuery>, Found>,
    /// Set if a handler is `async`. Any other is quick enough to run under the log's lock instead.
    pub(super) turns: Option<Arc<Turns>>,
    permits: Arc<Semaphore>,
}

/// A command with the models that it is known to need.
pub(crate) struct Prepared(Request);

impl Decider {
    /// Takes over every command of the aggregates that are models or whose handlers take models, so
    /// that on one node a cell and a decision never race for an aggregate.
    pub(crate) fn new(
        services: &Arc<Services>,
        closing: CancellationToken,
        decisions: Vec<CommandHandler>,
        mut blocks: Vec<ModelHandlers>,
        aggregates: &[Arc<Cells>],
    ) -> Result<Arc<Self>, Error> {
        let mut kinds = Vec::new();
        let mut kind_numbers = HashMap::default();
        let handlers =
            aggregates.iter().flat_map(|cells| &cells.repository.definition.command_handlers);
        let parameters = handlers.chain(&decisions).flat_map(|handler| &handler.models);
        let models: Vec<_> = parameters.map(|parameter| parameter.model).collect();
        for cells in aggregates {
            let definition = &cells.repository.definition;
            if models.iter().any(|model| model.id == definition.aggregate)
                || definition.command_handlers.iter().any(|handler| !handler.models.is_empty())
            {
                kind_numbers.insert(definition.aggregate, kinds.len());
                kinds.push(ModelKind::of_aggregate(cells));
            }
        }
        for model in models.into_iter().filter(|model| !model.is_aggregate) {
            if *kind_numbers.entry(model.id).or_insert(kinds.len()) == kinds.len() {
                let own = blocks.extract_if(.., |block| block.model == model.id);
                let handlers = own.flat_map(|block| block.handlers).collect();
                kinds.push(ModelKind::of_model(services, model, handlers)?);
            }
        }
        let taken_over = kinds.iter().filter_map(ModelKind::cells);
        let handlers = taken_over.flat_map(|cells| &cells.repository.definition.command_handlers);
        let has_async = handlers.chain(&decisions).any(|handler| handler.is_async);
        let mut cache = LruCache::unbounded();
        cache.resize(
            NonZeroUsize::new(services.settings.decision_cache).unwrap_or(NonZeroUsize::MIN),
        );
        Ok(Arc::new(Self {
            indexer: Indexer::new(services, closing, kinds.iter().flat_map(ModelKind::indexes)),
            services: Arc::clone(services),
            decisions,
            kinds,
            kind_numbers,
            lanes: Mutex::default(),
            cache: Mutex::new(cache),
            finder: SharedCalls::default(),
            turns: Turns::new(services).filter(|_| has_async),
            permits: Arc::new(Semaphore::new(COMMANDS)),
        }))
    }

    /// Whether this type is a decision model that is in use, or an aggregate that it has taken over.
    pub(crate) fn has(&self, model: TypeId) -> bool {
        self.kind_numbers.contains_key(&model)
    }

    /// Whether a decision returns this event, or a decision model handles it.
    pub(crate) fn knows(&self, event: &crate::message::EventType) -> bool {
        let mut inputs = self.kinds.iter().flat_map(ModelKind::inputs);
        let mut returned = self.decisions.iter().flat_map(|decision| &decision.returns);
        inputs.any(|input| input.index.types.iter().any(|name| name == event.name))
            || returned.any(|own| own.id == event.id)
    }

    pub(super) fn handler_of<'a>(&'a self, request: &'a Request) -> &'a CommandHandler {
        let of_aggregate = request.aggregate.as_ref().map(|cells| &cells.repository.definition);
        &of_aggregate.map_or(&self.decisions, |own| &own.command_handlers)[request.job.handler]
    }

    pub(super) fn kind_number(&self, model: TypeId) -> Result<usize, Error> {
        self.kind_numbers.get(&model).copied().ok_or_else(Error::mismatch::<ModelKind>)
    }

    /// The key of the aggregate whose handler takes the request.
    pub(super) fn own_key(&self, request: &Request) -> Result<Option<ModelKey>, Error> {
        let Some(cells) = &request.aggregate else { return Ok(None) };
        let kind = self.kind_number(cells.repository.definition.aggregate)?;
        Ok(Some(ModelKey(kind, Arc::clone(&request.stream))))
    }

    /// The models of one parameter. `earlier` is how many the parameters before it have.
    pub(super) fn select(
        &self,
        request: &Request,
        parameter: &ModelParameter,
        (state, models): (&Erased, &Models),
        earlier: usize,
    ) -> Result<Vec<Wanted>, Refusal> {
        let Job { command, context, .. } = &*request.job;
        let name = self.handler_of(request).info.name;
        let number = self.kind_number(parameter.model.id).map_err(CommandError::Failed)?;
        let want = |blank: Box<Erased>| {
            let texts = (parameter.model.texts)(&*blank).map_err(CommandError::Failed)?;
            let text = self.kinds[number].key_text(&texts).map_err(|problem| {
                let field = parameter.model.tags.first().map_or("id", |tag| tag.field);
                CommandError::Invalid(ValidationErrors::single(field, problem))
            })?;
            Ok(Wanted { key: ModelKey(number, text), blank })
        };
        let select = || {
            let blanks = (parameter.select)(state, &**command, context, models);
            let blanks = blanks.map_err(CommandError::Failed)?;
            if earlier + blanks.len() > DECISION_MODELS {
                return Err(CommandError::Failed(Error::invalid(format!(
                    "`{name}` would read more than {DECISION_MODELS} models; split the command"
                ))));
            }
            blanks.into_iter().map(want).collect()
        };
        panics::catch(name, select).map_err(CommandError::Failed)?
    }

    /// The models that follow from the command alone.
    pub(super) fn select_independent(&self, request: &Request) -> Result<Selection, Refusal> {
        let mut count = 0;
        let select = |parameter: &ModelParameter| {
            if parameter.is_dependent || request.job.refusal.is_some() {
                return Ok(None);
            }
            let wanted = self.select(request, parameter, (&(), &NO_MODELS), count)?;
            count += wanted.len();
            Ok(Some(wanted))
        };
        self.handler_of(request).models.iter().map(select).collect()
    }

    /// `stream` is that of the handler's `aggregate`, or of a decision's idempotency key.
    pub(crate) fn prepare(
        &self,
        aggregate: Option<Arc<Cells>>,
        stream: Arc<str>,
        job: Box<Job>,
    ) -> Prepared {
        let mut request = Request {
            job,
            aggregate,
            stream,
            name: "",
            is_async: false,
            number: 0,
            locks: Vec::new(),
            selection: None,
            conflicts: 0,
            has_restarted: false,
            waiter: self.services.waits.running(),
            wait: None,
            _permit: None,
        };
        let handler = self.handler_of(&request);
        (request.name, request.is_async) = (handler.info.name, handler.is_async);
        // The round meets any error again, and answers a repeated key first.
        request.selection = self.select_independent(&request).ok();
        let own = self.own_key(&request).ok().flatten();
        let selected = request.selection.iter().flatten().flatten().flatten();
        request.locks =
            own.iter().chain(selected.map(|one| &one.key)).map(ModelKey::lock).collect();
        Prepared(request)
    }

    /// The backlog that the command would wait in, or `None` if it can start at once.
    pub(crate) fn backlog(&self, Prepared(request): &Prepared) -> Option<Arc<Backlog>> {
        self.lanes.lock().backlog(request)
    }

    /// Queues a command, waiting if too many are under way. One from outside is refused instead.
    pub(crate) async fn submit(self: &Arc<Self>, Prepared(mut request): Prepared) {
        // Waiting for a long backfill here, a command keeps no permit and no model from others.
        if self.indexer.is_any_building() {
            let parameters = self.handler_of(&request).models.iter();
            let kinds = parameters.filter_map(|one| self.kind_numbers.get(&one.model.id));
            let indexes = kinds.flat_map(|&number| self.kinds[number].indexes());
            self.indexer.wait_while_building(indexes.map(|(_, index)| index.id).collect()).await;
        }
        let weight = 1 + (request.locks.len() / MODELS_PER_COMMAND) as u32;
        request._permit = Arc::clone(&self.permits).try_acquire_many_owned(weight).ok();
        // A handler's command does not wait, since the others may be waiting for it.
        if request._permit.is_none() && request.waiter.is_none() {
            if request.job.permit.is_some() {
                let busy = Busy("too many decisions are under way");
                return request.job.answer(Err(CommandError::Failed(busy.into())));
            }
            request._permit = Arc::clone(&self.permits).acquire_many_owned(weight).await.ok();
        }
        let placed = self.lanes.lock().submit(request);
        self.start(placed);
    }

    pub(super) fn start(self: &Arc<Self>, Placed { rounds, refused, .. }: Placed) {
        for (lane, requests) in rounds {
            self.services.writers.spawn(round::run(Arc::clone(self), lane, requests));
        }
        for (request, error) in refused {
            request.job.answer(Err(CommandError::Failed(error)));
        }
    }
}

impl Prepared {
    pub(crate) fn job(&mut self) -> &mut Job {
        &mut self.0.job
    }
}
