//! The least program that stores a personal value, and copies it into a model in memory.

use std::collections::BTreeMap;

use dewdrop::Personal;
use dewdrop::prelude::*;

#[command(expose)]
pub struct Name {
    #[aggregate_id]
    pub member_id: String,
    pub name: Personal<String>,
}

#[event(expose)]
pub struct Named {
    #[aggregate_id]
    pub member_id: String,
    pub name: Personal<String>,
}

#[aggregate]
#[derive(Default)]
pub struct Member {
    #[aggregate_id]
    member_id: String,
    pub names: Vec<Personal<String>>,
}

#[aggregate]
impl Member {
    #[command_handler(create_if_missing)]
    fn name(&self, command: &Name) -> Reply<Personal<String>, Named> {
        let event = Named { member_id: self.member_id.clone(), name: command.name.clone() };
        Reply::new(command.name.clone(), event)
    }

    #[event_handler]
    fn named(&mut self, event: &Named) {
        self.names.push(event.name.clone());
    }
}

#[query(expose)]
pub struct Roll {}

pub struct Newest;

#[read_model]
#[stream(Member)]
#[derive(Default)]
pub struct Register {
    plain_copies: BTreeMap<String, Option<String>>,
    newest: Personal<String>,
}

#[read_model]
impl Register {
    #[event_handler]
    fn named(&mut self, event: &Named) {
        self.plain_copies.insert(event.member_id.clone(), event.name.get().cloned());
        self.newest = event.name.clone();
    }

    #[query_handler]
    fn newest(&self, _: &Newest) -> Personal<String> {
        self.newest.clone()
    }

    #[query_handler]
    fn roll(&self, _: &Roll) -> Vec<String> {
        self.plain_copies.values().map(|name| name.clone().unwrap_or("-".into())).collect()
    }
}

pub const MEMBERS: &str = "personal::members";

/// The member is the subject.
pub fn name(member: &str, name: &str) -> Name {
    Name { member_id: member.into(), name: Personal::new(member, name.into()) }
}

/// Starts with Ann as `a` and Bob as `b`.
pub async fn with_two(builder: dewdrop::Builder) -> Dewdrop {
    let app = builder.start().await.unwrap();
    for command in [name("a", "Ann"), name("b", "Bob")] {
        app.execute_command(command).await.unwrap();
    }
    app
}

/// The value, or a dash if it is erased.
pub fn shown(value: &Personal<String>) -> &str {
    value.get().map_or("-", String::as_str)
}

pub async fn names(app: &Dewdrop, member: &str) -> Result<String, dewdrop::Error> {
    let loaded = app.load::<Member>(member).await?.unwrap();
    Ok(loaded.names.iter().map(shown).collect::<Vec<_>>().join(" "))
}

pub async fn roll(app: &Dewdrop) -> String {
    app.execute_query(Roll {}).await.unwrap().join(" ")
}
