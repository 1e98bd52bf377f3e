//! Aliases, lifetimes, patterns, `cfg`, private types, several blocks, and macros that write handlers.

use std::collections::HashMap;

use dewdrop::prelude::*;

#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
struct Private;

/// A command.
#[command]
pub struct Rename {
    #[aggregate_id]
    id: Key,
    #[validate(length(min = 1))]
    name: String,
    hidden: Private,
    #[cfg(any())]
    absent: Missing,
}

/// A command with no field names.
#[command]
pub struct Touch(#[aggregate_id] Key);

#[creation_event]
struct Renamed {
    #[aggregate_id]
    id: Key,
    #[serde(rename = "title", default)]
    name: String,
}

type Key = Uuid;
type Context = CommandContext;
type App = Inject<Dewdrop>;
type Decided<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;
type Nothing = ();
type Table<T> = HashMap<Key, T>;

/// An aggregate.
#[aggregate(snapshot_every = 5)]
#[derive(Debug, Default)]
pub struct Page {
    #[aggregate_id]
    id: Key,
    name: String,
}

const EARLY: i32 = -5;

#[aggregate]
impl self::Page {
    const LONGEST: usize = 80;

    /// Unmarked items are left alone.
    pub fn is_named<T: AsRef<str>>(&self, name: T) -> bool {
        self.name == name.as_ref()
    }

    #[command_handler]
    async fn rename<'a>(
        &'a self,
        Rename { name, .. }: &'a Rename,
        _: App,
        context: &'a Context,
    ) -> Decided<[Renamed; 1]> {
        context.execute(Touch(Uuid::nil())).await?;
        Validator::new().rule("name", name.len() < Self::LONGEST, "is too long").validate()?;
        Ok([Renamed { id: self.id, name: name.clone() }])
    }

    #[cfg(any())]
    #[command_handler]
    fn absent(&self, _: &Rename) -> Missing {}
}

macro_rules! applies {
    ($owner:ty, $event:ty) => {
        #[aggregate]
        impl $owner {
            #[event_handler(priority = EARLY)]
            fn renamed(&mut self, event: $event) -> Nothing {
                self.name.clone_from(&event.name);
            }
        }
    };
}

applies!(Page, &Renamed);

#[command_handler]
fn touch(_: &Page, _: &Touch) {}

#[dewdrop_cache]
#[derive(Default)]
struct Title {
    #[primary_cache_key]
    id: Key,
}

#[dewdrop_cache]
impl Title {
    #[event_handler]
    fn renamed(&mut self, _: &Renamed, _: &EventContext) {}

    #[cfg(any())]
    #[event_handler]
    fn absent(&mut self, _: &Missing) {}
}

/// A query.
#[derive(Debug)]
pub struct Lookup<T>(pub T);

#[read_model]
#[stream(Page)]
#[derive(Default)]
struct Titles {
    #[dewdrop_cache]
    titles: Table<Title>,
}

#[read_model]
impl Titles {
    #[query_handler]
    fn by_key(&self, query: &Lookup<Key>) -> Option<Key> {
        self.titles.get(&query.0).map(|title| title.id)
    }

    #[query_handler]
    fn by_count(&self, query: &Lookup<usize>) -> &'static str {
        if query.0 == self.titles.len() { "same" } else { "other" }
    }

    #[stream_start_position(Page)]
    fn resume(&self) -> Option<Position> {
        None
    }
}

/// Components can stand inside a function.
pub fn local() {
    #[event]
    struct Local;
}

/// Sends any command, with the bounds that the compiler's note gives.
pub async fn send<C, H, R, E>(app: &Dewdrop, command: C) -> bool
where
    C: dewdrop::Command + dewdrop::HandledBy<H, R, E>,
    R: Send + 'static,
    E: std::fmt::Debug + std::fmt::Display + Send + Sync + 'static,
{
    app.execute_command(command).await.is_ok()
}

/// Asks any query, likewise.
pub async fn ask<Q: dewdrop::AnsweredBy<H, A>, H, A: Send + 'static>(
    app: &Dewdrop,
    query: Q,
) -> Option<A> {
    app.execute_query(query).await.ok()
}

/// Rules on a newtype and on a variant.
#[value_object]
pub enum Contact {
    /// By mail.
    Mail(#[validate(email)] String),
    /// Nowhere.
    Unknown,
}

/// A query that ran its own rules before Dewdrop did.
#[query]
#[derive(dewdrop::validator::Validate)]
#[validate(crate = "dewdrop::validator")]
pub struct Paging {
    #[validate(range(max = 10))]
    size: u8,
}

/// Both a command and a query.
#[query]
#[command]
#[derive(Clone, Debug, serde::Deserialize, serde::Serialize)]
pub struct Both {
    #[validate(range(max = 10))]
    size: u8,
}

/// The same, in the other order.
#[command]
#[query]
#[derive(Clone, Debug, serde::Deserialize, serde::Serialize)]
pub struct Reversed {
    #[validate(range(max = 10))]
    size: u8,
}
