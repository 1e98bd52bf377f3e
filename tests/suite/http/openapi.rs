//! The schemas of the OpenAPI document, against the JSON that serde reads and writes.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use dewdrop::Paged;
use dewdrop::prelude::*;
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Served, gateway};
use crate::support::scan;

/// It has serde alone, and so is traced.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct PlainId(Uuid);

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Plain {
    own_name: Vec<PlainId>,
    size: Option<u8>,
}

/// Where it goes.
#[value_object]
struct Address {
    /// With no spaces.
    postal_code: String,
    #[serde(rename(deserialize = "town", serialize = "city"))]
    place: Option<String>,
}

#[value_object]
enum Size {
    /// Fits a letter box.
    VerySmall,
    Large,
}

#[value_object]
#[serde(tag = "kind")]
enum Carrier {
    Post,
    Courier { pick_up: Address },
}

/// Sends a parcel.
#[command(expose)]
#[serde(rename_all = "UPPERCASE")]
struct Ship {
    #[aggregate_id]
    parcel_id: u32,
    /// What the sender pays.
    #[validate(range(min = 0.5))]
    price: Decimal,
    #[serde(rename(deserialize = "when"))]
    at: DateTime<Utc>,
    #[serde(flatten)]
    to: Address,
    #[serde(flatten)]
    extras: HashMap<String, bool>,
    #[validate(length(max = 3))]
    sizes: Vec<Size>,
    #[serde(default)]
    plain: Option<Plain>,
    sender: PlainId,
    carrier: Carrier,
    #[serde(skip)]
    hidden: u8,
}

#[aggregate]
#[derive(Default)]
struct Parcel(#[aggregate_id] u32);

#[command_handler]
fn ship(_: &Parcel, command: &Ship) -> Reply<Carrier, ()> {
    Reply::new(command.carrier.clone(), ())
}

/// A parcel in a list.
#[dewdrop_cache(stored)]
#[derive(Default)]
struct ParcelRow {
    #[primary_cache_key]
    parcel_id: u32,
}

#[query(expose)]
struct List;

#[read_model]
#[stream(Parcel)]
#[derive(Default)]
struct Parcels;

#[read_model]
impl Parcels {
    #[query_handler]
    fn list(&self, _: &List) -> Result<Paged<ParcelRow>, String> {
        Ok(Paged { items: Vec::new(), next: None })
    }
}

async fn document(module: &str) -> Value {
    let app = scan(module).start().await.unwrap();
    Served::new(gateway(&app).router()).await.call("GET ~/openapi.json", "").await.ok().json()
}

/// The schema that `reference` refers to.
fn follow<'a>(document: &'a Value, reference: &Value) -> &'a Value {
    let path = reference["$ref"].as_str().unwrap_or_else(|| panic!("{reference}"));
    document.pointer(&path[1..]).unwrap_or_else(|| panic!("nothing is at {path}"))
}

fn answer_of<'a>(document: &'a Value, path: &str) -> &'a Value {
    &document["paths"][path]["post"]["responses"]["200"]["content"]["application/json"]["schema"]
}

fn keys(object: &Value) -> Vec<&str> {
    object.as_object().unwrap().keys().map(String::as_str).collect()
}

#[tokio::test]
async fn a_request_has_the_names_that_serde_reads() {
    let document = document("http::openapi").await;
    let ship = &document["components"]["schemas"]["Ship"];
    let names =
        ["CARRIER", "PARCEL_ID", "PLAIN", "PRICE", "SENDER", "SIZES", "postalCode", "town", "when"];
    assert_eq!(keys(&ship["properties"]), names);
    let required = ["PARCEL_ID", "PRICE", "when", "postalCode", "SIZES", "SENDER", "CARRIER"];
    assert_eq!(ship["required"], json!(required));
    assert_eq!(ship["additionalProperties"], json!({ "type": "boolean" }));
    let request = json!({
        "PARCEL_ID": 1, "PRICE": "1", "when": "2020-01-02T03:04:05Z", "postalCode": "N1", "town": "Ely",
        "SIZES": ["verySmall"], "SENDER": Uuid::nil(), "CARRIER": { "kind": "post" }, "fragile": true,
    });
    let read: Ship = serde_json::from_value(request).unwrap();
    assert_eq!((read.to.place.as_deref(), read.extras.len()), (Some("Ely"), 1));
}

#[tokio::test]
async fn ids_money_times_and_values_have_schemas_with_their_docs_and_rules() {
    let document = document("http::openapi").await;
    assert_eq!(document["paths"]["/commands/Ship"]["post"]["description"], "Sends a parcel.");
    let fields = &document["components"]["schemas"]["Ship"]["properties"];
    assert_eq!(fields["SENDER"], json!({ "type": "string", "format": "uuid" }));
    assert_eq!(fields["when"], json!({ "type": "string", "format": "date-time" }));
    let price = ["type", "minimum", "description"].map(|key| &fields["PRICE"][key]);
    assert_eq!(json!(price), json!([["string", "number"], 0.5, "What the sender pays."]));
    assert_eq!(fields["postalCode"]["description"], "With no spaces.");
    assert_eq!(fields["SIZES"]["maxItems"], 3);
    assert_eq!(
        *follow(&document, &fields["SIZES"]["items"]),
        json!({ "type": "string", "enum": ["verySmall", "large"], "description": "- `verySmall`: Fits a letter box." })
    );
    let plain = &fields["PLAIN"]["anyOf"][1];
    assert_eq!(plain["required"], json!(["own_name"]));
    assert_eq!(plain["properties"]["own_name"]["items"]["format"], "uuid");
}

#[tokio::test]
async fn a_reply_has_the_names_that_serde_writes() {
    let document = document("http::openapi").await;
    let address_in = |carrier: &Value| {
        let courier = &follow(&document, carrier)["oneOf"][1];
        assert_eq!(courier["properties"]["kind"]["const"], "courier");
        assert_eq!(courier["required"], json!(["pickUp", "kind"]));
        keys(&follow(&document, &courier["properties"]["pickUp"])["properties"])
    };
    let request = &document["components"]["schemas"]["Ship"]["properties"]["CARRIER"];
    assert_eq!(address_in(request), ["postalCode", "town"]);
    assert_eq!(address_in(answer_of(&document, "/commands/Ship")), ["city", "postalCode"]);

    let page = follow(&document, answer_of(&document, "/queries/List"));
    let row = follow(&document, &page["properties"]["items"]["items"]);
    assert_eq!(
        (keys(&row["properties"]), &row["description"]),
        (vec!["parcelId"], &json!("A parcel in a list."))
    );
}

#[tokio::test]
async fn a_recursive_enum_refers_to_itself() {
    let document = document("message::values").await;
    let variants = &document["components"]["schemas"]["Payment"]["oneOf"];
    assert_eq!(variants[0], json!({ "type": "string", "const": "onAccount" }));
    assert_eq!(variants[1]["description"], "By card.");
    let split = &variants[2]["properties"]["split"]["prefixItems"];
    assert_eq!(split[1]["items"]["$ref"], "#/components/schemas/Payment");
    assert_eq!(
        document["components"]["schemas"]["Email"],
        json!({ "type": "string", "format": "email" })
    );
}
