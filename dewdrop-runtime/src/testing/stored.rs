//! Lists what a program stores, for the lock file.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read};

use crate::aggregate::definition::AggregateDefinition;
use crate::api::builder::Builder;
use crate::component::Registry;
use crate::error::Error;
use crate::message::shape::Traceable;
use crate::message::tag::TagField;
use crate::message::upcast::Chain;
use crate::message::{EventType, JsonFormat};
use crate::panics;
use crate::text::Decoded;

/// Ids as JSON. Lock files depend on these, so they must not change.
const ID_SAMPLES: [&str; 3] = ["7", "\"Ab-7\"", "\"00000000-0000-4000-8000-00000000000a\""];

/// Everything that a program stores under a name.
pub struct StoredProgram {
    /// In no particular order.
    pub items: Vec<Stored>,
    /// The names that were removed on purpose.
    pub retired: BTreeSet<String>,
}

/// The kinds of thing that are stored under a name, in the lock file's order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum StoredKind {
    /// Its name is in its streams' names.
    Aggregate,
    /// It is stored while it waits to be sent.
    Command,
    /// It is in the log.
    Event,
    /// It has a checkpoint.
    Processor,
    /// A SQL read model, which has a checkpoint.
    ReadModel,
    /// It has a checkpoint, states, associations and deadlines.
    Saga,
}

/// One thing that is stored under a name.
pub struct Stored {
    /// What it is.
    pub kind: StoredKind,
    /// Its stored name.
    pub name: &'static str,
    /// Its Rust type, for messages.
    pub rust_name: &'static str,
    /// The bounded context whose store has it. Events are known to every context.
    pub context: Option<String>,
    /// A command's module, which tells it from another of the same name.
    pub module: Option<&'static str>,
    /// An event's earlier names.
    pub aliases: &'static [&'static str],
    /// The code that reads an event, a command or a saga's state.
    pub code: Option<Traceable>,
    /// An event's upcasters, each with its name. The one at index `n` reads version `n + 1`.
    pub upcasters: Vec<(&'static str, Traceable)>,
    /// A saga's deadlines.
    pub deadlines: BTreeSet<&'static str>,
    /// The keys by which events find a saga.
    pub associations: BTreeSet<&'static str>,
    /// The sample ids that an aggregate's streams are not simply named after, each as `7 as no-7`.
    pub ids: BTreeSet<String>,
    /// An event's tags, each as `name`, or as in `account from payer with str::trim`.
    pub tags: BTreeSet<String>,
}

impl Stored {
    fn named(kind: StoredKind, name: &'static str, rust_name: &'static str) -> Self {
        Self {
            kind,
            name,
            rust_name,
            context: None,
            module: None,
            aliases: &[],
            code: None,
            upcasters: Vec::new(),
            deadlines: BTreeSet::new(),
            associations: BTreeSet::new(),
            ids: BTreeSet::new(),
            tags: BTreeSet::new(),
        }
    }
}

impl StoredProgram {
    /// What the components that `builder` selects would store. It reads no settings from a file or
    /// from variables, and opens no store.
    ///
    /// # Errors
    /// If the components do not fit together.
    pub fn of(mut builder: Builder) -> Result<Self, Error> {
        let mut items = Vec::new();
        for registry in builder.selection.discover(&mut builder.catalog)? {
            let in_context = |item| Stored { context: registry.context.clone(), ..item };
            items.extend(components(&registry).map(in_context));
        }
        items.extend(builder.catalog.types().map(|(event, chain)| stored_event(event, chain)));
        Ok(Self { items, retired: builder.settings.retired })
    }
}

fn code_of(format: &JsonFormat) -> Traceable {
    Traceable {
        read: format.shape,
        encode: Some(format.encode_unchecked),
        describe: None,
        fields: &[],
        defaulted_fields: &[],
    }
}

fn stored_event(event: &EventType, chain: &Chain) -> Stored {
    let reader =
        |read| Traceable { read, encode: None, describe: None, fields: &[], defaulted_fields: &[] };
    Stored {
        aliases: event.options.aliases,
        tags: event.options.tags.iter().map(described).collect(),
        code: Some(Traceable {
            describe: Some(event.describe),
            fields: event.options.fields,
            defaulted_fields: event.options.defaulted_fields,
            ..code_of(&event.format)
        }),
        upcasters: chain.0.iter().map(|step| (step.name, reader(step.old_shape))).collect(),
        ..Stored::named(StoredKind::Event, event.name, event.rust_name)
    }
}

fn described(tag: &TagField) -> String {
    let mut text = tag.name.to_owned();
    text.extend((tag.field != tag.name).then(|| format!(" from {}", tag.field)));
    text.extend(tag.with_name.map(|function| format!(" with {function}")));
    text
}

/// An id's `Display` text names its stream, so it is stored data too.
fn reworded_ids(aggregate: &AggregateDefinition) -> BTreeSet<String> {
    let reworded = |json: &str| {
        let text = panics::catch(aggregate.rust_name, || {
            (aggregate.id_from)(json).map(|id| id.0.to_string())
        })
        .ok()??;
        let plain = json.trim_matches('"');
        (text != plain).then(|| format!("{plain} as {text}"))
    };
    ID_SAMPLES.into_iter().filter_map(reworded).collect()
}

fn components(registry: &Registry) -> impl Iterator<Item = Stored> {
    use StoredKind::{Aggregate, Command, Processor, ReadModel, Saga};
    let aggregates = registry.aggregates.iter();
    let aggregates = aggregates.map(|one| Stored {
        ids: reworded_ids(one),
        ..Stored::named(Aggregate, one.name, one.rust_name)
    });
    let commands = registry.command_handlers().map(|handler| &handler.command);
    let commands = commands.map(|command| Stored {
        module: Some(command.module),
        code: Some(code_of(&command.format)),
        ..Stored::named(Command, command.name, command.rust_name)
    });
    let processors = registry.processors.iter();
    let processors = processors.map(|one| Stored::named(Processor, one.spec.name, one.rust_name));
    let models = registry.sql_models().map(|model| &model.sql);
    let models = models.map(|one| Stored::named(ReadModel, one.spec.name, one.rust_name));
    let sagas = registry.sagas.iter().map(|saga| Stored {
        code: Some(code_of(&saga.format)),
        deadlines: saga.deadlines().collect(),
        associations: saga.event_handlers().map(|(_, trigger)| trigger.key).collect(),
        ..Stored::named(Saga, saga.spec.name, saga.rust_name)
    });
    aggregates.chain(commands).chain(processors).chain(models).chain(sagas)
}

/// The text of a file in UTF-8 or UTF-16, as UTF-8 with no byte-order mark.
///
/// # Errors
/// If the file cannot be read, or is in another encoding.
pub fn decoded_text(file: File) -> io::Result<impl Read> {
    Decoded::new(file)
}
