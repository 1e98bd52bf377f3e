//! Events through a real RabbitMQ.

use std::collections::BTreeSet;
use std::process::Command;

use dewdrop::amqp::Broker;
use dewdrop::prelude::*;
use lapin::options::{
    BasicPublishOptions, ExchangeDeclareOptions, QueueBindOptions, QueueDeclareOptions,
};
use lapin::types::FieldTable;
use lapin::{BasicProperties, Connection, ConnectionProperties, ExchangeKind};

use crate::bank::{Deposited, deposit, open};
use crate::support::{Journal, assert_mentions, eventually, scan};

#[event_processor(name = "ledger")]
#[derive(Default)]
struct Ledger;

#[event_processor]
impl Ledger {
    #[event_handler]
    fn deposited(&self, event: &Deposited, context: &EventContext, journal: Inject<Journal>) {
        journal.note(format!("{} {}", event.amount, context.stream()));
    }
}

struct Rabbit(tempfile::TempDir);

impl Rabbit {
    fn run(&self, step: &str) -> String {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/rabbitmq");
        let output = Command::new(script).arg(step).arg(self.0.path()).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }
}

impl Drop for Rabbit {
    fn drop(&mut self) {
        self.run("crash");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs rabbitmq-server"]
async fn nothing_is_lost_when_the_broker_dies_and_a_bad_message_blocks_nothing() {
    let (rabbit, journal) = (Rabbit(tempfile::tempdir().unwrap()), Journal::default());
    let url = rabbit.run("start");
    let connection = Connection::connect(&url, ConnectionProperties::default()).await.unwrap();
    let (channel, none) = (connection.create_channel().await.unwrap(), FieldTable::default);
    let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
    channel.exchange_declare("bank".into(), ExchangeKind::Fanout, durable, none()).await.unwrap();
    channel
        .queue_declare(
            "in".into(),
            QueueDeclareOptions { durable: true, ..Default::default() },
            none(),
        )
        .await
        .unwrap();
    channel
        .queue_bind("in".into(), "bank".into(), "".into(), QueueBindOptions::default(), none())
        .await
        .unwrap();
    channel
        .basic_publish(
            "bank".into(),
            "Deposited".into(),
            BasicPublishOptions::default(),
            b"{",
            BasicProperties::default(),
        )
        .await
        .unwrap();

    let (sender, receiver) = (
        scan("bank").start().await.unwrap(),
        scan("amqp").provide(journal.clone()).start().await.unwrap(),
    );
    let broker = Broker::new(&url).unwrap();
    broker.forward(&sender, "out", "bank").await.unwrap();
    broker.feed(&receiver, "in", "ledger").await.unwrap();
    sender.execute_command(open("a")).metadata("CC", "text").await.unwrap();
    for amount in 1..=200 {
        sender.execute_command(deposit("a", amount)).await.unwrap();
        if amount == 150 {
            eventually(async || journal.entries().len() >= 20).await;
            rabbit.run("crash");
        }
    }
    let forwarder = sender.processor("out").unwrap();
    eventually(async || {
        forwarder
            .status()
            .await
            .unwrap()
            .error()
            .is_some_and(|error| error.contains("the broker at"))
    })
    .await;
    rabbit.run("start");

    let all: BTreeSet<_> = (1..=200).map(|amount| format!("{amount} Account-a")).collect();
    eventually(async || BTreeSet::from_iter(journal.entries()) == all).await;
    let ledger = receiver.processor("ledger").unwrap();
    // No log has the letter's event, so a reset must keep it.
    ledger.reset().await.unwrap();
    let letters = ledger.dead_letters().await.unwrap();
    assert_eq!(
        letters.iter().map(|letter| letter.event().unwrap().payload()).collect::<BTreeSet<_>>(),
        [&b"{"[..]].into()
    );
    assert!(forwarder.dead_letters().await.unwrap().is_empty());
}

#[tokio::test]
async fn mistakes_are_refused_without_the_password() {
    let (error, app) = (
        Broker::new("http://ada:hunter2@127.0.0.1").unwrap_err(),
        scan("bank").start().await.unwrap(),
    );
    let broker = Broker::new("amqp://ada:hunter2@127.0.0.1").unwrap();
    assert!(!format!("{error} {error:?} {broker:?}").contains("hunter2"));
    assert_mentions(broker.feed(&app, "in", "nobody").await.unwrap_err(), &["nobody"]);
    assert_mentions(
        broker.forward(&app, "out", &"x".repeat(256)).await.unwrap_err(),
        &["255 bytes"],
    );
}
