//! What becomes of a saga's stored state when another release rewrites it.

use dewdrop::prelude::*;
use serde_json::{Value, json};

use super::{letters, settle, start};
use crate::support::{Backend, Journal, assert_mentions};

/// Replaces a saga's state with this JSON, as the handling release reads it.
#[event]
pub struct Set {
    order: u32,
    state: Value,
}

macro_rules! program {
    ($name:ident $($state:tt)*) => {
        pub mod $name {
            use super::*;

            #[saga]
            #[derive(Default)]
            pub struct Order $($state)*

            #[saga]
            impl Order {
                #[saga_event_handler(init, association_property = order)]
                fn set(&mut self, event: &Set) {
                    if !event.state.is_null() {
                        *self = serde_json::from_value(event.state.clone()).unwrap();
                    }
                }
            }
        }
    };
}

#[derive(serde::Serialize, serde::Deserialize)]
pub struct OldLine {
    sku: String,
    count: u32,
    /// Only the old release has this, so its items never equal the stored ones.
    #[serde(default)]
    weight: u32,
}

program!(unit;);
program!(old_lines { lines: Vec<OldLine> });
program!(new_lines { lines: Vec<Value> });
program!(total {
    #[serde(default)]
    total: u32
});
program!(aliased {
    #[serde(default, alias = "total")]
    sum: u32
});

/// Has each release in turn set the state, and gives the last release.
async fn set_in_turn(backend: &Backend, steps: &[(&str, Value)]) -> Dewdrop {
    let mut last = None::<Dewdrop>;
    for (name, state) in steps {
        if let Some(app) = last.take() {
            app.shutdown().await.unwrap();
        }
        let app = start(backend, &format!("saga_state::{name}"), &Journal::default()).await;
        app.publish(Set { order: 1, state: state.clone() }).await.unwrap();
        settle(&app).await;
        last = Some(app);
    }
    last.unwrap()
}

async fn state_after(steps: &[(&str, Value)]) -> Value {
    let backend = Backend::sqlite_file().await;
    let app = set_in_turn(&backend, steps).await;
    app.processor("Order").unwrap().sagas(None, 1).await.unwrap()[0].state().unwrap()
}

#[tokio::test]
async fn an_unknown_field_stays_with_its_own_list_item() {
    let stored = json!({ "lines": [
        { "sku": "a", "count": 1, "gift": "for a" },
        { "sku": "b", "count": 2, "gift": "for b" },
    ]});
    for (lines, gifts) in [
        ([("b", 2), ("a", 1)].as_slice(), json!(["for b", "for a"])),
        (&[("b", 2)], json!(["for b"])),
        (&[("b", 2), ("c", 3)], json!(["for b", null])),
        (&[("a", 9), ("b", 2)], json!(["for a", "for b"])),
        (&[("c", 3), ("b", 2), ("d", 4)], json!([null, "for b", null])),
    ] {
        let lines = lines.iter().map(|(sku, count)| json!({ "sku": sku, "count": count, "weight": if *count == 3 { 5 } else { 0 } }));
        let changed = json!({ "lines": lines.collect::<Value>() });
        let state = state_after(&[("new_lines", stored.clone()), ("old_lines", changed)]).await;
        let kept = state["lines"].as_array().unwrap().iter().map(|line| line["gift"].clone());
        assert_eq!(kept.collect::<Value>(), gifts, "{state}");
    }
}

#[tokio::test]
async fn a_unit_saga_may_gain_a_field() {
    let state = state_after(&[("unit", Value::Null), ("total", Value::Null)]).await;
    assert_eq!(state, json!({ "total": 0 }));
}

#[tokio::test]
async fn a_field_that_is_stored_under_two_names_parks_the_saga_with_a_remedy() {
    let backend = Backend::sqlite_file().await;
    let steps = [
        ("aliased", json!({ "sum": 1 })),
        ("total", json!({ "total": 2 })),
        ("aliased", Value::Null),
    ];
    let app = set_in_turn(&backend, &steps).await;
    assert_mentions(letters(&app).await[0].error(), &["duplicate field", "a second field"]);
}
