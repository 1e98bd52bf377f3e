//! A type of model, and how one model of it finds and folds its events.

use std::any::TypeId;
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::FixedState;

use crate::aggregate::staleness::Staleness;
use crate::aggregate::{Cells, State};
use crate::error::Error;
use crate::handler::model::{ModelTag, ModelType};
use crate::handler::{Delivery, EventHandler, Host, Services};
use crate::message::catalog::Kind;
use crate::message::tag::{Tag, TagFunction};
use crate::message::{AnyEvent, Erased, Position};
use crate::panics;
use crate::store::tags::{TagIndex, TagQuery};

/// The handlers of one `#[decision_model]` block.
#[expect(missing_docs, reason = "filled in by the macro")]
pub struct ModelHandlers {
    pub model: TypeId,
    pub handlers: Vec<EventHandler>,
}

pub(super) struct ModelKind {
    pub name: &'static str,
    pub source: Source,
    pub staleness: Staleness,
}

pub(super) enum Source {
    Aggregate(Arc<Cells>),
    Tagged(ModelType, Vec<Input>),
}

/// One event type that a decision model handles.
pub(super) struct Input {
    kind: Kind,
    pub index: Arc<TagIndex>,
    handlers: Vec<EventHandler>,
    /// For each of the model's tags, the event's function.
    functions: Vec<Option<TagFunction>>,
}

/// Which model: its kind's number, and an aggregate's stream or the texts of its tags.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct ModelKey(pub usize, pub Arc<str>);

impl ModelKey {
    /// The model's name among the lanes. Models that share one only wait for each other.
    pub(super) fn lock(&self) -> u64 {
        FixedState::default().hash_one(self)
    }
}

/// A model that a command asks for, in its state before any event.
pub(super) struct Wanted {
    pub key: ModelKey,
    pub blank: Box<Erased>,
}

/// A model's state. For a decision model, the revision counts its events, and the position is how
/// far the log has been read.
pub(super) struct ModelState {
    pub state: State,
    /// For each [`Input`], the tags that an event must have.
    pub tags: Vec<Vec<Tag>>,
}

/// A model's text, after its own function and then the event's. Where the two agree it is taken to be
/// one function, which a second call might not leave alone, as with a hash.
fn text_for(tag: &ModelTag, events_function: Option<TagFunction>, text: &str) -> String {
    let own = tag.with.map(|with| with(text));
    let Some(with) = events_function else { return own.unwrap_or_else(|| text.to_owned()) };
    let direct = with(text);
    own.filter(|own| *own != direct).map_or(direct, |own| with(&own))
}

impl ModelKind {
    pub(super) fn of_aggregate(cells: &Arc<Cells>) -> Self {
        let name = cells.repository.definition.name;
        Self { name, source: Source::Aggregate(Arc::clone(cells)), staleness: Staleness::default() }
    }

    pub(super) fn of_model(
        services: &Services,
        model: ModelType,
        mut handlers: Vec<EventHandler>,
    ) -> Result<Self, Error> {
        handlers.sort_by_key(|handler| handler.priority);
        let mut inputs = Vec::new();
        while let Some(event) = handlers.first().map(|handler| handler.event) {
            let kind = services.catalog.kind_of(event.id);
            let (kind, index) =
                kind.zip(services.tag_index(kind)).ok_or_else(Error::mismatch::<TagIndex>)?;
            let function_of = |tag: &ModelTag| {
                event.options.tags.iter().find(|field| field.name == tag.name)?.with
            };
            inputs.push(Input {
                kind,
                index: Arc::clone(index),
                handlers: handlers.extract_if(.., |handler| handler.event.id == event.id).collect(),
                functions: model.tags.iter().map(function_of).collect(),
            });
        }
        let source = Source::Tagged(model, inputs);
        Ok(Self { name: model.name(), source, staleness: Staleness::default() })
    }

    pub(super) fn cells(&self) -> Option<&Arc<Cells>> {
        match &self.source {
            Source::Aggregate(cells) => Some(cells),
            Source::Tagged(..) => None,
        }
    }

    pub(super) fn inputs(&self) -> &[Input] {
        match &self.source {
            Source::Aggregate(_) => &[],
            Source::Tagged(_, inputs) => inputs,
        }
    }

    /// The indexes that the kind's queries need to be complete.
    pub(super) fn indexes(&self) -> impl Iterator<Item = (Kind, &Arc<TagIndex>)> {
        let tagged = self.inputs().iter().filter(|input| !input.functions.is_empty());
        tagged.map(|input| (input.kind, &input.index))
    }

    /// The text of a [`ModelKey`], or what is wrong with an aggregate's id.
    pub(super) fn key_text(&self, texts: &[String]) -> Result<Arc<str>, String> {
        match (&self.source, texts) {
            (Source::Aggregate(cells), [id]) => {
                cells.repository.services.naming.stream(self.name, id)
            }
            (_, [only]) => Ok(only.as_str().into()),
            _ => Ok(format!("{texts:?}").into()),
        }
    }

    /// A model with no events.
    pub(super) fn blank(&self, value: Box<Erased>) -> Result<ModelState, Error> {
        let Source::Tagged(model, inputs) = &self.source else {
            return Ok(ModelState { state: State::new(value), tags: Vec::new() });
        };
        let tags = panics::catch(model.rust_name, || {
            let texts = (model.texts)(&*value)?;
            let tags_of = |input: &Input| {
                let fields = model.tags.iter().zip(&texts).zip(&input.functions);
                let tags = fields
                    .map(|((tag, text), &with)| Tag::new(tag.name, text_for(tag, with, text)));
                tags.collect::<Vec<_>>()
            };
            Ok::<Vec<_>, Error>(inputs.iter().map(tags_of).collect())
        })??;
        tags.iter().try_for_each(|tags| Tag::check_all(tags)).map_err(|problem| {
            Error::invalid(format!("the model `{}` cannot be read: {problem}", self.name))
        })?;
        Ok(ModelState { state: State::new(value), tags })
    }

    /// The queries for the events that `model` lacks.
    pub(super) fn queries(
        &self,
        model: &ModelState,
        limit: usize,
    ) -> impl Iterator<Item = TagQuery> {
        self.inputs().iter().zip(&model.tags).map(move |(input, tags)| TagQuery {
            index: Arc::clone(&input.index),
            tags: tags.iter().map(|tag| input.index.row_tag(tag)).collect(),
            after: model.state.position,
            limit,
        })
    }

    /// The numbers under which a store knows the model's tags. Unlike their texts, they give no
    /// personal value away.
    pub(super) fn stored_tags(&self, model: &ModelState) -> Vec<Vec<i64>> {
        self.queries(model, 1).map(|query| query.tags).collect()
    }

    /// The input that takes this event's type, with the tags that `model` wants of it.
    fn input_for<'a>(
        &'a self,
        model: &'a ModelState,
        event: &AnyEvent,
    ) -> Option<(&'a Input, &'a Vec<Tag>)> {
        self.inputs().iter().zip(&model.tags).find(|(input, _)| Some(input.kind) == event.kind())
    }

    /// Whether the model with this key folds an event. A store's answer is never taken on trust,
    /// since it knows only hashes, and gives the events that it has not indexed too.
    pub(super) fn matches(
        &self,
        key: &ModelKey,
        model: &ModelState,
        event: &AnyEvent,
    ) -> Result<bool, Error> {
        if self.cells().is_some() {
            return Ok(*key.1 == *event.stream());
        }
        let Some((_, wanted)) = self.input_for(model, event) else { return Ok(false) };
        let tags = event.tags()?;
        Ok(wanted.iter().all(|tag| tags.binary_search(tag).is_ok()))
    }

    /// Fails for a new event that the model misses only because a function of its own is not the
    /// event's too. The model would never find such an event, so its rule would not hold.
    pub(super) fn check_spelling(&self, model: &ModelState, event: &AnyEvent) -> Result<(), Error> {
        let Source::Tagged(own, _) = &self.source else { return Ok(()) };
        let input = self.input_for(model, event);
        let has_function = own.tags.iter().any(|tag| tag.with.is_some());
        let Some((input, wanted)) = input.filter(|_| has_function) else { return Ok(()) };
        let tags = event.tags()?;
        let is_meant = |((tag, &with), wanted): ((&ModelTag, &Option<TagFunction>), &Tag)| {
            let mut texts = tags.iter().filter_map(|one| one.text_of(tag.name));
            tags.contains(wanted)
                || (tag.with.is_some()
                    && texts.any(|text| Tag::new(tag.name, text_for(tag, with, text)) == *wanted))
        };
        if panics::catch(own.rust_name, || {
            own.tags.iter().zip(&input.functions).zip(wanted).all(is_meant)
        })? {
            return Err(Error::configuration(format!(
                "`{}` would never find this `{}`, whose tag has not passed through the model's \
                 function; put that `#[tag(with = ..)]` on the event's field",
                self.name,
                event.event_type()
            )));
        }
        Ok(())
    }

    /// Runs the handlers for an event that matches. After an error, `state` must be dropped.
    pub(super) fn apply(
        &self,
        host: &Arc<dyn Host>,
        state: &mut State,
        event: &AnyEvent,
        is_replay: bool,
    ) -> Result<(), Error> {
        if let Some(cells) = self.cells() {
            return cells.repository.apply(host, state, event, is_replay);
        }
        let delivery =
            Delivery { event, host, added_metadata: None, position: Position::START, is_replay };
        state.keys_read.add(event.keys());
        let inputs = self.inputs().iter().filter(|input| Some(input.kind) == event.kind());
        inputs
            .flat_map(|input| &input.handlers)
            .try_for_each(|handler| handler.apply(&mut *state.value, delivery))?;
        state.next_revision += 1;
        Ok(())
    }
}
