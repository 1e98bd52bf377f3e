//! Changes to aggregates, commands, processors, SQL read models and sagas.

use std::time::{Duration, SystemTime};

use dewdrop::Position;
use dewdrop::store::MemoryStore;

use crate::support::prelude::*;
use crate::support::{LockFile, assert_verdict, has_values_of, next, program, start};

/// The events that every release has.
mod shared {
    use crate::support::prelude::*;

    #[event]
    pub struct Placed {
        pub order_id: u32,
        pub id: u32,
    }

    #[event]
    pub struct Paid {
        pub order_id: u32,
        pub id: u32,
    }

    /// What a component saw.
    #[event]
    pub struct Seen(pub Value);
}
use shared::{Paid, Placed, Seen};

const PLACED: Placed = Placed { order_id: 7, id: 7 };

/// Whether a component reports these values.
async fn sees(app: &Dewdrop, values: Value) -> bool {
    let (mut events, mut seen) = (app.subscribe::<Seen>().after(Position::START), Vec::new());
    while let Some(event) = next(&mut events).await {
        seen.push(event);
    }
    has_values_of(&json!(seen), &values)
}

/// A table of releases of one kind of component, each of which follows the release `first`.
macro_rules! releases {
    ($kind:ident, $survives:ident, first $first:tt $($name:ident [$($message:expr),*] $release:tt)*) => {
        pub mod first { $kind! $first; }
        $(
            mod $name { $kind! $release; }

            #[tokio::test(start_paused = true)]
            async fn $name() {
                let has_survived = $survives(first::MODULE, $name::MODULE).await;
                assert_verdict(&[first::MODULE, $name::MODULE], has_survived, &[$($message),*]);
            }
        )*
    };
}

mod ids {
    use super::*;

    macro_rules! till {
        ($format:literal) => {
            use super::*;
            pub const MODULE: &str = module_path!();

            #[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
            pub struct Number(pub u32);

            impl std::fmt::Display for Number {
                fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                    write!(f, $format, self.0)
                }
            }

            #[command]
            pub struct Count {
                #[aggregate_id]
                pub id: Number,
            }

            #[aggregate]
            #[derive(Default)]
            pub struct Till {
                #[aggregate_id]
                id: Number,
                sales: u32,
            }

            #[aggregate]
            impl Till {
                #[command_handler]
                fn count(&self, _: &Count) -> Seen {
                    Seen(json!(self.sales))
                }

                #[event_handler]
                fn placed(&mut self, _: &Placed) {
                    self.sales += 100;
                }
            }
        };
    }

    async fn survives(old: &str, new: &str) -> bool {
        let store = MemoryStore::new();
        let app = program(old).store(store.clone()).run_processors(false).start().await.unwrap();
        app.append::<first::Till>(first::Number(1), ExpectedRevision::Any, PLACED).await.unwrap();
        app.schedule_command(SystemTime::now(), first::Count { id: first::Number(1) })
            .await
            .unwrap();
        app.shutdown().await.unwrap();
        sees(&start(new, &store).await, json!([100])).await
    }

    releases! {
        till, survives,
        first ("no-{}")
        keeping_the_text [] ("no-{}")
        rewording_an_id ["like `7 as no-7`", "like `7 as till-7`", "`Display`"] ("till-{}")
        dropping_the_prefix ["now written as they are"] ("{}")
    }
}

mod aggregates {
    use super::*;

    macro_rules! till {
        ($till:ident ($($options:tt)*), $sell:ident ($($command:tt)*) { $($fields:tt)* }) => {
            use super::*;
            pub const MODULE: &str = module_path!();

            #[command($($command)*)]
            pub struct $sell { #[aggregate_id] pub id: u32, $($fields)* }

            #[aggregate($($options)*)]
            #[derive(Default)]
            pub struct $till { #[aggregate_id] id: u32, sales: u32 }

            #[aggregate]
            impl $till {
                #[command_handler]
                fn sell(&self, command: &$sell) -> Seen {
                    Seen(json!([self.sales, command]))
                }

                #[event_handler]
                fn placed(&mut self, _: &Placed) {
                    self.sales += 100;
                }
            }
        };
    }

    /// The old release leaves a stream and a scheduled command, which the new one handles.
    async fn survives(old: &str, new: &str) -> bool {
        let store = MemoryStore::new();
        let app = program(old).store(store.clone()).run_processors(false).start().await.unwrap();
        app.append::<first::Till>(1_u32, ExpectedRevision::Any, PLACED).await.unwrap();
        app.schedule_command(SystemTime::now(), first::Sell { id: 1, note: Some(5) })
            .await
            .unwrap();
        app.shutdown().await.unwrap();
        sees(&start(new, &store).await, json!([100, 5])).await
    }

    releases! {
        till, survives,
        first (Till(), Sell() { pub note: Option<u8> })
        moving_the_module [] (Till(), Sell() { note: Option<u8> })
        renaming_an_aggregate ["aggregate `Till` is gone", "#[aggregate(name = \"Till\")]"]
            (Register(), Sell() { note: Option<u8> })
        keeping_both_names [] (Register(name = "Till"), Vend(name = "Sell") { note: Option<u8> })
        renaming_a_command ["command `Sell` is gone", "#[command(name = \"Sell\")]"]
            (Till(), Vend() { note: Option<u8> })
        adding_an_option_to_a_command [] (Till(), Sell() { note: Option<u8>, by: Option<u8> })
        adding_a_field_to_a_command ["command `Sell`", "`by`"]
            (Till(), Sell() { note: Option<u8>, by: u8 })
        renaming_a_field_of_a_command ["command `Sell`", "`note`"]
            (Till(), Sell() { remark: Option<u8> })
    }

    #[test]
    fn commands_of_one_name_are_told_apart_by_module() {
        let lock = LockFile::of(first::MODULE);
        lock.check(program(first::MODULE).scan(renaming_an_aggregate::MODULE)).unwrap();
        assert!(lock.text().contains(&format!("command Sell from {:?}", first::MODULE)));
        let moved = program(moving_the_module::MODULE).scan(renaming_an_aggregate::MODULE);
        assert!(lock.check(moved).unwrap_err().contains("Only its module"));
    }

    #[test]
    fn moving_to_another_context_leaves_the_data_behind() {
        let in_context = |name: &str| program(first::MODULE).context(name, [first::MODULE]);
        let lock = LockFile::new();
        lock.check(in_context("shop")).unwrap();
        assert!(lock.text().contains("\naggregate Till in shop\n"));
        assert!(lock.check(in_context("sales")).unwrap_err().contains("its own store"));
    }

    #[test]
    fn components_that_do_not_fit_are_reported() {
        let twice = program(first::MODULE).scan(moving_the_module::MODULE);
        assert!(LockFile::new().check(twice).unwrap_err().contains("both stored as `Till`"));
    }
}

mod processors {
    use super::*;

    macro_rules! mailer {
        ($mailer:ident ($($options:tt)*)) => {
            use super::*;
            pub const MODULE: &str = module_path!();

            #[event_processor($($options)*)]
            #[derive(Default)]
            struct $mailer;

            #[event_processor]
            impl $mailer {
                #[event_handler]
                fn placed(&self, event: &Placed, context: &EventContext) {
                    context.publish(Seen(json!(event.id)));
                }

                #[event_handler]
                fn seen(&self, _: &Seen) {}
            }
        };
    }

    /// An event is stored while no node runs the processor.
    async fn survives(old: &str, new: &str) -> bool {
        let store = MemoryStore::new();
        let app = start(old, &store).await;
        app.processor("Mailer").unwrap().caught_up().await.unwrap();
        app.shutdown().await.unwrap();
        let app = start(concat!(module_path!(), "::publisher"), &store).await;
        app.publish(PLACED).await.unwrap();
        app.shutdown().await.unwrap();
        sees(&start(new, &store).await, json!(7)).await
    }

    mod publisher {
        use super::*;

        #[read_model]
        #[stream(Placed)]
        #[derive(Default)]
        struct InMemory;
    }

    releases! {
        mailer, survives,
        first (Mailer())
        renaming_a_processor ["processor `Mailer` is gone", "#[event_processor(name = \"Mailer\")]"]
            (Postman())
        keeping_its_name [] (Postman(name = "Mailer"))
    }

    #[test]
    fn a_retired_name_passes_while_it_is_listed() {
        let lock = LockFile::of(first::MODULE);
        lock.check(program(renaming_a_processor::MODULE).retired(["Mailer"])).unwrap();
        assert!(lock.text().contains("processor Mailer\n  retired\n"));
        assert!(lock.check(program(renaming_a_processor::MODULE)).is_err());
        lock.check(program(first::MODULE).retired(["Postman"])).unwrap();
        assert!(lock.text().contains("processor Mailer\n\n"));
    }

    #[test]
    fn models_in_memory_and_the_outbox_are_not_listed() {
        let text = LockFile::of(concat!(module_path!(), "::publisher")).text();
        assert!(!text.contains("InMemory") && !text.contains("outbox"), "{text}");
    }
}

mod sql_models {
    use super::*;

    macro_rules! totals {
        ($totals:ident ($($options:tt)*)) => {
            use dewdrop::sql::{SqliteTransaction, rusqlite};

            use super::*;
            pub const MODULE: &str = module_path!();

            #[read_model($($options)*)]
            #[stream(Placed)]
            #[derive(Default)]
            struct $totals;

            #[read_model]
            impl $totals {
                #[setup_handler]
                fn set_up(&self, sql: &SqliteTransaction) -> rusqlite::Result<()> {
                    sql.execute_batch("CREATE TABLE IF NOT EXISTS orders (id INTEGER)")
                }

                #[event_handler]
                fn placed(&self, event: &Placed, sql: &SqliteTransaction) -> rusqlite::Result<()> {
                    sql.execute("INSERT INTO orders VALUES (?1)", [event.id]).map(drop)
                }
            }
        };
    }

    /// Whether one event still makes one row. SQLite's threads need a clock that is not paused.
    async fn survives(old: &str, new: &str) -> bool {
        tokio::time::resume();
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("store.db");
        for module in [old, new] {
            let url = format!("sqlite://{}", file.display());
            let app = program(module).store(url).start().await.unwrap();
            if module == old {
                app.publish(PLACED).await.unwrap();
            }
            for processor in app.processors() {
                processor.caught_up().await.unwrap();
            }
            app.shutdown().await.unwrap();
        }
        let sql = rusqlite::Connection::open(file).unwrap();
        sql.query_row("SELECT count(*) = 1 FROM orders", [], |row| row.get(0)).unwrap()
    }

    releases! {
        totals, survives,
        first (Totals())
        renaming_a_model ["read model `Totals` is gone", "#[read_model(name = \"Totals\")]"] (Sums())
        keeping_its_name [] (Sums(name = "Totals"))
    }
}

mod sagas {
    use super::*;

    macro_rules! order {
        ($order:ident ($($options:tt)*) { $($fields:tt)* }, $deadline:literal, $($by:tt)*) => {
            use super::*;
            pub const MODULE: &str = module_path!();

            #[saga($($options)*)]
            #[derive(Default)]
            struct $order { $($fields)* }

            #[saga]
            impl $order {
                #[saga_event_handler(init, $($by)*)]
                fn placed(&mut self, _: &Placed, saga: &mut SagaContext) {
                    *self = serde_json::from_value(json!({"total": 5})).unwrap();
                    saga.schedule_deadline($deadline, DELAY);
                }

                #[saga_event_handler($($by)*)]
                fn paid(&mut self, _: &Paid, saga: &mut SagaContext) {
                    saga.publish(Seen(json!(self)));
                }

                #[deadline_handler(name = $deadline)]
                fn due(&mut self, saga: &mut SagaContext) {
                    saga.publish(Seen(json!("due")));
                }
            }
        };
    }

    const DELAY: Duration = Duration::from_millis(300);

    /// A store with a saga of the release `old`, whose deadline has not fired.
    async fn store_with_saga(old: &str) -> MemoryStore {
        loop {
            let (store, began) = (MemoryStore::new(), SystemTime::now());
            let app = start(old, &store).await;
            app.processor("Order").unwrap().caught_up().await.unwrap();
            app.publish(PLACED).await.unwrap();
            app.processor("Order").unwrap().caught_up().await.unwrap();
            app.shutdown().await.unwrap();
            if SystemTime::now() < began + DELAY {
                return store;
            }
        }
    }

    /// Whether an event and the deadline reach the saga under the new release, with its state.
    async fn survives(old: &str, new: &str) -> bool {
        let store = store_with_saga(old).await;
        // Deadlines follow the system's clock, which a paused runtime does not advance.
        std::thread::sleep(DELAY);
        let app = start(new, &store).await;
        app.publish(Paid { order_id: 7, id: 7 }).await.unwrap();
        sees(&app, json!(["due", 5])).await
    }

    releases! {
        order, survives,
        first (Order() { total: Option<u8> }, "unpaid", association_property = order_id)
        renaming_a_saga ["saga `Order` is gone", "#[saga(name = \"Order\")]"]
            (Sale() { total: Option<u8> }, "unpaid", association_property = order_id)
        keeping_its_name []
            (Sale(name = "Order") { total: Option<u8> }, "unpaid", association_property = order_id)
        adding_a_default_to_the_state []
            (Order() { total: Option<u8>, #[serde(default)] tries: u8 }, "unpaid",
                association_property = order_id)
        adding_a_field_to_the_state ["saga `Order`", "`tries`"]
            (Order() { total: Option<u8>, tries: u8 }, "unpaid", association_property = order_id)
        renaming_an_option_of_the_state ["saga `Order`", "`total`", "needs `rename`"]
            (Order() { sum: Option<u8> }, "unpaid", association_property = order_id)
        renaming_a_deadline ["deadline `unpaid`", "#[deadline_handler(name = \"unpaid\")]"]
            (Order() { total: Option<u8> }, "late", association_property = order_id)
        renaming_an_association ["association_key = \"order_id\""]
            (Order() { total: Option<u8> }, "unpaid", association_property = id)
        keeping_the_association_key []
            (Order() { total: Option<u8> }, "unpaid",
                association_property = id, association_key = "order_id")
    }

    #[test]
    fn a_unit_saga_may_gain_a_field_that_has_a_default() {
        macro_rules! release {
            ($name:ident $($state:tt)*) => {
                mod $name {
                    use super::*;
                    pub const MODULE: &str = module_path!();

                    #[saga]
                    #[derive(Default)]
                    struct Order $($state)*

                    #[saga]
                    impl Order {
                        #[saga_event_handler(init, association_property = order_id)]
                        fn placed(&mut self, _: &Placed) {}
                    }
                }
            };
        }
        release!(unit;);
        release!(required { tries: u8 });
        release!(optional { tries: Option<u8> });
        let lock = LockFile::of(unit::MODULE);
        assert!(lock.check(program(required::MODULE)).unwrap_err().contains("`tries` is new"));
        lock.check(program(optional::MODULE)).unwrap();
    }

    #[test]
    fn a_deadline_can_be_retired() {
        let lock = LockFile::of(first::MODULE);
        lock.check(program(renaming_a_deadline::MODULE).retired(["unpaid"])).unwrap();
        assert!(lock.text().contains("  deadline late\n") && !lock.text().contains("unpaid"));
    }
}
