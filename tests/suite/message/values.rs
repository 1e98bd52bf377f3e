//! Value objects, and the rules of commands and queries.

use std::collections::BTreeMap;

use dewdrop::prelude::*;
use dewdrop::{ErrorKind, Personal};
use rust_decimal::Decimal;
use serde_json::json;

use crate::support::{Log, assert_mentions, scan};

/// One product.
#[value_object]
pub struct Line {
    /// The product's code.
    #[validate(length(min = 1, max = 8))]
    pub stock_code: String,
    #[validate(range(min = 0.01, exclusive_max = 1_000))]
    pub unit_price: Decimal,
    #[validate(range(min = Decimal::NEGATIVE_ONE, message = "is too generous"))]
    pub discount: Option<Decimal>,
}

#[value_object]
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Email(#[validate(email)] pub String);

#[value_object]
pub enum Payment {
    OnAccount,
    /// By card.
    CreditCard {
        #[validate(length(equal = 4))]
        last_digits: String,
        receipt_to: Option<Email>,
    },
    Split(#[validate(range(min = 2))] u8, Vec<Self>),
}

#[value_object]
pub struct Basket {
    pub lines: Vec<Line>,
    #[validate(range(min = 1))]
    pub size: u8,
}

/// A nested struct as it was written before there were value objects.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize, dewdrop::validator::Validate)]
#[validate(crate = "dewdrop::validator")]
pub struct Older {
    #[validate(nested)]
    pub basket: Basket,
}

#[command(expose)]
pub struct Buy {
    #[aggregate_id]
    pub cart_id: u32,
    pub order_lines: Vec<Line>,
    #[validate(nested)]
    pub gifts: Vec<Line>,
    #[validate(skip)]
    pub draft: Option<Line>,
    #[validate(length(min = 2))]
    #[serde(rename = "by")]
    pub display_name: String,
    pub payment: Payment,
    #[serde(default)]
    pub copies: BTreeMap<Email, Box<Email>>,
    #[validate(nested)]
    pub older: Option<Older>,
    #[serde(default)]
    pub contact: Personal<Email>,
}

#[command]
struct Misdirect(#[aggregate_id] u32, #[validate(range(min = 1))] u32);

#[event(expose, publishable)]
pub struct Delivered {
    pub first_line: Line,
}

#[event]
struct Bought(#[aggregate_id] u32);

#[aggregate]
#[derive(Default)]
struct Cart(#[aggregate_id] u32);

#[aggregate]
impl Cart {
    #[command_handler]
    fn buy(&self, command: &Buy) -> Result<Reply<Vec<Line>, Bought>, ValidationErrors> {
        Validator::new()
            .rule("display_name", command.display_name != "root", "is taken")
            .validate()?;
        Ok(Reply::new(command.order_lines.clone(), Bought(self.0)))
    }

    #[command_handler]
    fn misdirect(&self, command: &Misdirect) -> Bought {
        Bought(command.1)
    }
}

#[query(expose)]
pub struct Search {
    #[validate(range(max = 50))]
    pub page_size: u32,
    pub of: Option<Email>,
}

/// Its handler runs its rules, as it had to before Dewdrop did that.
#[derive(dewdrop::validator::Validate)]
#[query]
#[validate(crate = "dewdrop::validator")]
struct Clamped {
    #[validate(range(max = 50))]
    size: u32,
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Label {
    text: &'static str,
}

#[read_model]
#[stream(Cart)]
#[derive(Default)]
struct Carts;

#[read_model]
impl Carts {
    #[query_handler]
    fn search(&self, query: &Search) -> u32 {
        query.page_size
    }

    #[query_handler]
    fn clamped(&self, query: &Clamped) -> Vec<(&'static str, Label, u32)> {
        vec![("size", Label { text: "at most 50" }, query.size.min(50))]
    }
}

fn line(stock_code: &str, unit_price: &str) -> Line {
    Line { stock_code: stock_code.into(), unit_price: unit_price.parse().unwrap(), discount: None }
}

fn buy() -> Buy {
    Buy {
        cart_id: 1,
        order_lines: vec![line("tea", "0.01"), line("pot", "999.99")],
        gifts: Vec::new(),
        draft: Some(line("", "0")),
        display_name: "Ada".into(),
        payment: Payment::OnAccount,
        copies: BTreeMap::new(),
        older: None,
        contact: Personal::default(),
    }
}

async fn violations(command: Buy) -> Vec<String> {
    let app = scan("message::values").start().await.unwrap();
    match app.execute_command(command).await {
        Ok(_) => Vec::new(),
        Err(CommandError::Invalid(errors)) => {
            errors.iter().map(|one| format!("{} {}", one.field(), one.message())).collect()
        }
        Err(other) => panic!("{other}"),
    }
}

#[test]
fn fields_and_variants_are_in_camel_case() {
    let card = Payment::CreditCard { last_digits: "1".into(), receipt_to: Some(Email("e".into())) };
    assert_eq!(json!(card), json!({ "creditCard": { "lastDigits": "1", "receiptTo": "e" } }));
    assert_eq!(json!(Payment::OnAccount), "onAccount");
    assert_eq!(
        json!(line("a", "1.50")),
        json!({ "stockCode": "a", "unitPrice": "1.50", "discount": null })
    );
}

#[tokio::test]
async fn the_rules_of_every_value_run_once_and_in_the_order_of_the_fields() {
    assert_eq!(violations(buy()).await, [""; 0]);
    let wrong = || Email("nobody".into());
    let card = Payment::CreditCard { last_digits: "1".into(), receipt_to: Some(wrong()) };
    let command = Buy {
        order_lines: vec![line("tea", "1"), line("", "0.009")],
        gifts: vec![Line { discount: Some((-2).into()), ..line("pot", "1000") }],
        display_name: String::new(),
        payment: Payment::Split(1, vec![Payment::OnAccount, card]),
        copies: [
            (Email("a@example.org".into()), Box::new(wrong())),
            (wrong(), Box::new(Email("b@example.org".into()))),
        ]
        .into(),
        older: Some(Older { basket: Basket { lines: vec![line("", "1")], size: 0 } }),
        contact: Personal::new("ada", wrong()),
        ..buy()
    };
    assert_eq!(
        violations(command).await,
        [
            "order_lines[1].stock_code must have a length of at least 1 and at most 8",
            "order_lines[1].unit_price must be at least 0.01 and below 1000",
            "gifts[0].discount is too generous",
            "gifts[0].unit_price must be at least 0.01 and below 1000",
            "display_name must have a length of at least 2",
            "payment.Split.0 must be at least 2",
            "payment.Split.1[1].CreditCard.last_digits must have a length of exactly 4",
            "payment.Split.1[1].CreditCard.receipt_to must be an e-mail address",
            "copies[1] must be an e-mail address",
            "copies[0] must be an e-mail address",
            "older.basket.lines[0].stock_code must have a length of at least 1 and at most 8",
            "older.basket.size must be at least 1",
            "contact must be an e-mail address",
        ]
    );
}

#[tokio::test]
async fn a_long_list_reports_its_first_thousand_violations() {
    let command = Buy { order_lines: vec![line("", "1"); 5000], ..buy() };
    assert_eq!(violations(command).await.len(), 1000);
}

#[tokio::test]
async fn a_query_is_validated_before_its_handler() {
    let app = scan("message::values").start().await.unwrap();
    assert_eq!(app.execute_query(Search { page_size: 50, of: None }).await.unwrap(), 50);
    assert_eq!(app.execute_query(Clamped { size: 51 }).await.unwrap()[0].2, 50);
    let query = Search { page_size: 51, of: Some(Email("x".into())) };
    let error = app.execute_query(query).await.unwrap_err();
    let errors = error.downcast_ref::<ValidationErrors>().unwrap();
    let fields: Vec<_> = errors.iter().map(|one| one.field()).collect();
    assert_eq!((error.kind(), fields), (ErrorKind::Invalid, vec!["page_size", "of"]));
    let fixture = dewdrop_testkit::Fixture::with(scan("message::values"));
    fixture.when_query(Search { page_size: 51, of: None }).then_invalid(["page_size"]);
}

#[tokio::test]
async fn an_event_with_another_aggregates_id_is_warned_of_once() {
    let log = Log::capture();
    let app = scan("message::values").start().await.unwrap();
    app.execute_command(Misdirect(1, 1)).await.unwrap();
    assert!(!log.text().contains("WARN"), "{}", log.text());
    for other in [11, 99] {
        app.execute_command(Misdirect(1, other)).await.unwrap();
    }
    assert_eq!(log.text().matches("`Cart` stores a `Bought`").count(), 1, "{}", log.text());
    assert_mentions(app.execute_command(Misdirect(1, 0)).await.unwrap_err(), &["1: must be"]);
}
