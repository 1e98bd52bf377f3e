//! Tags and indexes on personal fields.

use dewdrop::prelude::*;
use dewdrop::{Personal, Table};

use super::members::shown;
use super::raw;
use crate::support::Backend;

on_store!(memory [] an_address_is_unique_and_found_until_it_is_erased);
on_store!(sqlite_file [] an_address_is_unique_and_found_until_it_is_erased);
#[cfg(feature = "postgres")]
on_store!(postgres [ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"]
    an_address_is_unique_and_found_until_it_is_erased);

#[command]
struct SignUp {
    user_id: u32,
    email: String,
}

#[creation_event]
struct SignedUp {
    user_id: u32,
    #[tag(with = str::to_lowercase)]
    email: Personal<String>,
}

#[decision_model]
#[derive(Default)]
struct Address {
    #[tag]
    email: String,
    is_taken: bool,
}

#[decision_model]
impl Address {
    #[event_handler]
    fn signed_up(&mut self, _: &SignedUp) {
        self.is_taken = true;
    }
}

#[decision]
fn sign_up(command: &SignUp, #[model] address: &Address) -> Result<SignedUp, &'static str> {
    let email = Personal::new(command.user_id, command.email.clone());
    if address.is_taken { Err("taken") } else { Ok(SignedUp { user_id: command.user_id, email }) }
}

#[dewdrop_cache(stored)]
#[derive(Default)]
struct Login {
    #[primary_cache_key]
    user_id: u32,
    #[index]
    email: Personal<String>,
    #[index(each)]
    parts: Vec<Personal<String>>,
}

#[dewdrop_cache]
impl Login {
    #[event_handler]
    fn signed_up(&mut self, event: &SignedUp) {
        self.email = event.email.clone();
        let part = |n| event.email.map(|email| email.split('@').nth(n).unwrap().to_owned());
        self.parts = vec![part(0), part(1)];
    }
}

struct Find(&'static str);
struct Parts;

#[read_model]
#[stream(SignedUp)]
#[derive(Default)]
struct Logins {
    #[dewdrop_cache]
    rows: Table<u32, Login>,
}

#[read_model]
impl Logins {
    /// Users with that address, and then those with that part.
    #[query_handler]
    async fn find(&self, query: &Find) -> Vec<u32> {
        let whole = self.rows.find().eq(Login::EMAIL, query.0).await.items;
        let partly = self.rows.find().contains(Login::PARTS, query.0).await.items;
        whole.iter().chain(&partly).map(|row| row.user_id).collect()
    }

    #[query_handler]
    async fn parts(&self, _: &Parts) -> Vec<String> {
        let counts = self.rows.find().count_by(Login::PARTS).await;
        let mut parts: Vec<_> =
            counts.iter().map(|(part, count)| format!("{}:{count}", shown(part))).collect();
        parts.sort();
        parts
    }
}

fn tag_rows(backend: &Backend) -> Option<i64> {
    let file = rusqlite::Connection::open(backend.url.strip_prefix("sqlite://")?).unwrap();
    file.query_row("SELECT count(*) FROM dewdrop_tags", [], |row| row.get(0)).ok()
}

async fn an_address_is_unique_and_found_until_it_is_erased(backend: Backend) {
    let start = async || backend.start("personal::searches").await;
    let (app, other) = (start().await, start().await);
    let sign_up = async |node: &Dewdrop, user_id, email: &str| match node
        .execute_command(SignUp { user_id, email: email.into() })
        .await
    {
        Ok(_) => true,
        Err(CommandError::Rejected("taken")) => false,
        Err(error) => panic!("{error}"),
    };
    let find = async |node: &Dewdrop, text| node.execute_query(Find(text)).await.unwrap();
    assert!(find(&app, "MARKED@x").await.is_empty());
    assert!(sign_up(&app, 2, "bob@x").await);
    let rows = tag_rows(&backend);
    assert!(sign_up(&app, 1, "MARKED@x").await);
    for node in [&app, &other] {
        assert!(!sign_up(node, 3, "Marked@x").await);
    }
    assert_eq!((find(&app, "MARKED@x").await, find(&app, "x").await), (vec![1], vec![1, 2]));
    assert_eq!(app.execute_query(Parts).await.unwrap(), ["MARKED:1", "bob:1", "x:2"]);
    assert!(!raw::bytes_of(&backend).await.to_lowercase().contains("marked"));

    app.erase(1).await.unwrap();
    assert!(tag_rows(&backend) <= rows.map(|rows| rows + 1), "only the event's type has a row");
    for node in [&other, &app] {
        assert_eq!((find(node, "MARKED@x").await, find(node, "x").await), (vec![], vec![2]));
        assert_eq!(node.execute_query(Parts).await.unwrap(), ["-:1", "bob:1", "x:1"]);
    }
    assert!(sign_up(&other, 3, "MARKED@x").await);
    assert_eq!(find(&other, "MARKED@x").await, [3]);
    for node in [&app, &start().await] {
        assert!(!sign_up(node, 4, "marked@x").await && !sign_up(node, 4, "bob@x").await);
    }
}
