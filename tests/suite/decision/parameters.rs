//! The forms of `#[tag]` and of `#[model]`.

use std::collections::{BTreeSet, HashSet};

use dewdrop::prelude::*;
use dewdrop::{ErrorKind, MessageContext};
use futures_util::future::join_all;

use super::school::{self, Address, Enrolled, Seats, SignUp, User, define, enrolled, failure};
use crate::support::{Backend, assert_mentions};

on_tag_stores!(
    each_kind_of_field_gives_its_tags,
    a_function_applies_to_the_event_and_to_the_model,
    a_slice_has_a_model_for_each_value,
    an_expression_may_use_earlier_models,
    a_model_that_joins_a_batch_late_gets_its_events,
    a_model_with_no_tags_gets_every_event,
);

#[event]
#[derive(Default)]
struct Marked {
    #[tag(name = "label")]
    from: String,
    #[tag(name = "label")]
    to: Option<u32>,
    #[tag(name = "label")]
    list: Vec<String>,
    #[tag(name = "label")]
    sorted: BTreeSet<char>,
    #[tag(name = "label")]
    set: Option<HashSet<i8>>,
    #[tag(with = |text| format!("<{}>", text.to_lowercase()))]
    wrapped: String,
}

/// A model that counts the `Marked` events, and a command that replies with that count.
macro_rules! counter {
    ($model:ident $command:ident $function:ident $(#[$tag:meta] $field:ident)?) => {
        #[decision_model]
        #[derive(Default)]
        struct $model {
            $(#[$tag] $field: String,)?
            count: u32,
        }

        #[decision_model]
        impl $model {
            #[event_handler]
            fn marked(&mut self, _: &Marked) {
                self.count += 1;
            }
        }

        #[command]
        struct $command {
            $($field: String)?
        }

        #[decision]
        fn $function(_: &$command, #[model] model: &$model) -> Reply<u32, ()> {
            Reply::new(model.count, ())
        }
    };
}

counter!(Labelled CountLabel count_label #[tag(name = "label")] text);
counter!(Plain CountPlain count_plain #[tag] wrapped);
counter!(Same CountSame count_same #[tag(with = |text| format!("<{}>", text.to_lowercase()))] wrapped);
counter!(Trimmed CountTrimmed count_trimmed #[tag(with = str::trim)] wrapped);
counter!(Aliased CountAliased count_aliased #[tag(with = |text| text.replace("Robert", "Ab"))] wrapped);
counter!(All CountAll count_all);

counter!(Lowered CountLowered count_lowered #[tag(name = "label", with = str::to_lowercase)] text);

#[command]
struct Label {
    text: String,
}

#[decision]
fn label(command: &Label, #[model] _earlier: &Lowered) -> Marked {
    Marked { from: command.text.clone(), ..Marked::default() }
}

#[tokio::test]
async fn a_function_that_only_the_model_has_cannot_hide_its_own_events() {
    let app = start(&Backend::memory().await).await;
    app.execute_command(Label { text: "ann".into() }).await.unwrap();
    let error = failure(app.execute_command(Label { text: "Ann".into() }).await);
    assert_mentions(error, &["`Lowered` would never find this `Marked`", "on the event's field"]);
    assert_eq!(
        app.execute_command(CountLowered { text: "ANN".into() }).await.unwrap().into_reply(),
        1
    );
}

#[command]
struct Number;

#[decision]
fn number(_: &Number, #[model] all: &All) -> Reply<u32, Marked> {
    Reply::new(all.count + 1, Marked::default())
}

#[command]
struct EnrolInAll {
    courses: Vec<String>,
}

#[decision]
fn enrol_in_all(
    cmd: &EnrolInAll,
    #[model(course = cmd.courses.clone())] seats: &[Seats],
    #[model(course = "a")] first: &Seats,
) -> Reply<Vec<(String, u32)>, Vec<Enrolled>> {
    let seen = seats.iter().chain([first]).map(|one| (one.course.clone(), one.taken));
    Reply::new(seen.collect(), cmd.courses.iter().map(|course| enrolled(course, 1)).collect())
}

#[command]
struct FindHolder {
    email: String,
}

/// The user who has the address, and how many seats a course of that user's name has.
#[decision]
fn find_holder(
    _: &FindHolder,
    #[model] address: &Address,
    #[model(id = address.holder)] holder: Option<&User>,
    #[model(course = holder.map(|user| &user.email))] seats: Option<&Seats>,
) -> Reply<Option<(String, u32)>, ()> {
    Reply::new(holder.zip(seats).map(|(user, seats)| (user.email.clone(), seats.capacity)), ())
}

/// Enrols in the course that is named after the address's holder, and reads its seats only if asked.
#[command]
struct Join {
    email: String,
    counts: bool,
}

#[decision]
fn join(
    cmd: &Join,
    #[model] address: &Address,
    #[model(course = cmd.counts.then(|| format!("{:?}", address.holder)))] seats: Option<&Seats>,
) -> Reply<Option<u32>, Enrolled> {
    Reply::new(seats.map(|seats| seats.taken), enrolled(&format!("{:?}", address.holder), 1))
}

struct Suffix(String);

impl dewdrop::FromContext for Suffix {
    fn from_context(context: &MessageContext) -> Result<Self, dewdrop::Error> {
        context
            .metadata("suffix")
            .map(|text| Self(text.into()))
            .ok_or_else(|| dewdrop::Error::refused("no suffix"))
    }
}

#[command]
struct AskCapacity(#[aggregate_id] u32, u32);

#[aggregate]
impl User {
    #[command_handler]
    fn ask_capacity(
        &self,
        &AskCapacity(_, other): &AskCapacity,
        #[model(course = format!("{}{}", self.email, suffix.0))] seats: &Seats,
        #[model(id = other)] other_user: Option<&Self>,
        suffix: Suffix,
    ) -> Reply<(u32, bool), ()> {
        Reply::new((seats.capacity, other_user.is_some()), ())
    }
}

async fn start(backend: &Backend) -> Dewdrop {
    backend.builder(school::MODULE).scan(module_path!()).start().await.unwrap()
}

async fn each_kind_of_field_gives_its_tags(backend: Backend) {
    let app = start(&backend).await;
    let full = Marked {
        from: "x".into(),
        to: Some(7),
        list: vec!["x".into(), "y".into(), "y".into(), "a\0b".into()],
        sorted: ['s'].into(),
        set: Some([-1].into()),
        wrapped: "z".into(),
    };
    app.publish(full).await.unwrap();
    app.publish(Marked { from: "y".into(), ..Marked::default() }).await.unwrap();
    let cases = [
        ("x", 1),
        ("y", 2),
        ("7", 1),
        ("s", 1),
        ("-1", 1),
        ("a\0b", 1),
        ("a", 0),
        ("<z>", 0),
        ("", 0),
    ];
    for (text, count) in cases {
        let reply =
            app.execute_command(CountLabel { text: text.into() }).await.unwrap().into_reply();
        assert_eq!(reply, count, "{text:?}");
    }
}

async fn a_function_applies_to_the_event_and_to_the_model(backend: Backend) {
    let app = start(&backend).await;
    app.publish(Marked { wrapped: "Ab".into(), ..Marked::default() }).await.unwrap();
    let counts = [
        app.execute_command(CountPlain { wrapped: "aB".into() }).await,
        app.execute_command(CountSame { wrapped: "aB".into() }).await,
        app.execute_command(CountTrimmed { wrapped: " aB ".into() }).await,
        app.execute_command(CountAliased { wrapped: "Robert".into() }).await,
        app.execute_command(CountPlain { wrapped: " aB ".into() }).await,
    ];
    assert_eq!(counts.map(|one| one.unwrap().into_reply()), [1, 1, 1, 1, 0]);
}

async fn a_slice_has_a_model_for_each_value(backend: Backend) {
    let (app, other) = (start(&backend).await, start(&backend).await);
    let seen = async |app: &Dewdrop, courses: &str| {
        let courses = courses.chars().map(String::from).collect();
        let reply = app.execute_command(EnrolInAll { courses }).await.unwrap().into_reply();
        reply.iter().map(|(course, taken)| format!("{course}{taken}")).collect::<String>()
    };
    assert_eq!(seen(&app, "").await, "a0");
    assert_eq!(seen(&app, "cba").await, "c0b0a0a0");
    assert_eq!(seen(&app, "bb").await, "b1b1a1");
    // Either value of the tag makes the cached models stale.
    assert_eq!(seen(&other, "c").await, "c1a1");
    assert_eq!(seen(&app, "bc").await, "b3c2a1");
    assert_eq!(seen(&other, "b").await, "b4a1");
    assert_eq!(seen(&app, "bcb").await, "b5c3b5a1");
}

async fn an_expression_may_use_earlier_models(backend: Backend) {
    let app = start(&backend).await;
    define(&app, "Ann", 4).await;
    define(&app, "Ann!", 6).await;
    let find = async || {
        app.execute_command(FindHolder { email: "ann".into() }).await.unwrap().into_reply()
    };
    assert_eq!(find().await, None);
    app.execute_command(SignUp { user: 1, email: "Ann".into() }).await.unwrap();
    let (found, _) = tokio::join!(
        join_all((0..20).map(|_| find())),
        join_all((0..20).map(|student| app.execute_command(school::enrol("Ann", student)))),
    );
    assert_eq!(found, vec![Some(("Ann".to_owned(), 4)); 20]);

    for (other, exists) in [(1, true), (2, false)] {
        let asked = app.execute_command(AskCapacity(1, other)).metadata("suffix", "!").await;
        assert_eq!(asked.unwrap().into_reply(), (6, exists));
    }
    let error = failure(app.execute_command(AskCapacity(1, 1)).await);
    assert_eq!(error.kind(), ErrorKind::Refused);
    assert_mentions(error, &["no suffix"]);
}

async fn a_model_that_joins_a_batch_late_gets_its_events(backend: Backend) {
    let app = start(&backend).await;
    let join = |counts| app.execute_command(Join { email: "ann".into(), counts });
    for _ in 0..5 {
        // The second batch stores events that the cached seats match, and only then asks for them.
        for receipt in join_all([true, false, false, true].map(join)).await {
            let receipt = receipt.unwrap();
            assert!(
                receipt
                    .reply()
                    .is_none_or(|taken| u64::from(taken) + 1 == u64::from(receipt.position()))
            );
        }
    }
}

async fn a_model_with_no_tags_gets_every_event(backend: Backend) {
    let nodes = [start(&backend).await, start(&backend).await];
    let numbers = join_all((0..600).map(|n| nodes[n % 2].execute_command(Number))).await;
    let mut numbers: Vec<_> = numbers.into_iter().map(|one| one.unwrap().into_reply()).collect();
    numbers.sort_unstable();
    assert_eq!(numbers, (1..=600).collect::<Vec<_>>());
    assert_eq!(start(&backend).await.execute_command(CountAll {}).await.unwrap().into_reply(), 600);
}
