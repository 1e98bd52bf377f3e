//! Events through a real RabbitMQ.

use std::collections::BTreeSet;
use std::process::Command;

use dewdrop::amqp::Broker;
use dewdrop::prelude::*;
use lapin::options::{
    BasicGetOptions, BasicPublishOptions, ExchangeDeclareOptions, QueueBindOptions,
    QueueDeclareOptions,
};
use lapin::types::FieldTable;
use lapin::{BasicProperties, Connection, ConnectionProperties, ExchangeKind};

use crate::bank::{Deposited, deposit, deposited, open, open_with};
use crate::personal::members::{MEMBERS, name};
use crate::processor::Script;
use crate::sql_model::tables::{rows, with_model};
use crate::support::{Backend, Journal, Log, assert_mentions, eventually, scan};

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
    let rabbit = Rabbit(tempfile::tempdir().unwrap());
    let journal = Journal::default();
    let url = rabbit.run("start");
    let connection = Connection::connect(&url, ConnectionProperties::default()).await.unwrap();
    let channel = connection.create_channel().await.unwrap();
    let none = FieldTable::default;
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
    rabbit.run("sync");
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

    let sender = scan("bank").start().await.unwrap();
    let receiver = scan("amqp").provide(journal.clone()).start().await.unwrap();
    // So that the dead letter is parked at a checkpoint which the reset goes back past.
    receiver.publish(deposited("own", 0)).await.unwrap();
    receiver.processor("ledger").unwrap().caught_up().await.unwrap();
    let own = journal.entries().pop().unwrap();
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

    let all: BTreeSet<_> =
        (1..=200).map(|amount| format!("{amount} Account-a")).chain([own.clone()]).collect();
    eventually(async || BTreeSet::from_iter(journal.entries()) == all).await;
    let ledger = receiver.processor("ledger").unwrap();
    // No log has the dead letter's event, so a reset must keep the dead letter.
    ledger.reset().await.unwrap();
    ledger.caught_up().await.unwrap();
    assert_eq!(journal.entries().iter().filter(|entry| **entry == own).count(), 2);
    let letters = ledger.dead_letters().await.unwrap();
    assert_eq!(
        letters.iter().map(|letter| letter.event().unwrap().payload()).collect::<BTreeSet<_>>(),
        [&b"{"[..]].into()
    );
    assert!(forwarder.dead_letters().await.unwrap().is_empty());
    personal_values_go_out_sealed(&url).await;
    only_wanted_events_go_out(&url).await;
}

async fn only_wanted_events_go_out(url: &str) {
    let connection = Connection::connect(url, ConnectionProperties::default()).await.unwrap();
    let channel = connection.create_channel().await.unwrap();
    let durable = QueueDeclareOptions { durable: true, ..Default::default() };
    channel.queue_declare("Deposited".into(), durable, FieldTable::default()).await.unwrap();
    let app = scan("bank").start().await.unwrap();
    let is_large = |event: &AnyEvent| {
        let amount = event.decode::<Deposited>().map_or(0, |deposit| deposit.amount);
        assert_ne!(amount, 13);
        amount > 10
    };
    // The nameless exchange routes to the queue that has the event's type for its name.
    Broker::new(url).unwrap().forward_if(&app, "out", "", is_large).await.unwrap();
    app.execute_command(open("a")).await.unwrap();
    for amount in [5, 50, 6, 13] {
        app.execute_command(deposit("a", amount)).await.unwrap();
    }
    let forwarder = app.processor("out").unwrap();
    eventually(async || forwarder.status().await.unwrap().error().is_some()).await;
    let mut amounts = Vec::new();
    while let Some(message) =
        channel.basic_get("Deposited".into(), BasicGetOptions::default()).await.unwrap()
    {
        amounts.push(serde_json::from_slice::<Deposited>(&message.delivery.data).unwrap().amount);
    }
    assert_eq!(amounts, [50]);
}

/// It is a part of another test, since a broker takes long to start.
async fn personal_values_go_out_sealed(url: &str) {
    let connection = Connection::connect(url, ConnectionProperties::default()).await.unwrap();
    let channel = connection.create_channel().await.unwrap();
    let durable = QueueDeclareOptions { durable: true, ..Default::default() };
    channel.queue_declare("Named".into(), durable, FieldTable::default()).await.unwrap();
    let (queue, exchange) = ("Named".into(), "amq.fanout".into());
    let options = QueueBindOptions::default();
    channel.queue_bind(queue, exchange, "".into(), options, FieldTable::default()).await.unwrap();
    let app = scan(MEMBERS).start().await.unwrap();
    Broker::new(url).unwrap().forward(&app, "out", "amq.fanout").await.unwrap();
    app.execute_command(name("a", "MARKED")).await.unwrap();
    app.processor("out").unwrap().caught_up().await.unwrap();
    let message = channel.basic_get("Named".into(), BasicGetOptions::default()).await.unwrap();
    let body = String::from_utf8(message.unwrap().delivery.data).unwrap();
    assert!(body.contains("$sealed") && !body.contains("MARKED"), "{body}");
}

#[tokio::test]
#[ignore = "needs rabbitmq-server"]
async fn a_processor_that_is_stopped_or_slow_holds_no_message_and_a_dropped_event_is_logged() {
    let rabbit = Rabbit(tempfile::tempdir().unwrap());
    let script = Script::default();
    let log = Log::capture();
    let url = rabbit.run("start");
    let connection = Connection::connect(&url, ConnectionProperties::default()).await.unwrap();
    let channel = connection.create_channel().await.unwrap();
    let is_left_alone_with = async |messages| {
        let options = QueueDeclareOptions { durable: true, ..Default::default() };
        let queue =
            channel.queue_declare("in".into(), options, FieldTable::default()).await.unwrap();
        (queue.message_count(), queue.consumer_count()) == (messages, 0)
    };
    // With no id, a message that came twice would be handled twice.
    let send = async |amount| {
        let body = serde_json::to_vec(&deposited("a", amount)).unwrap();
        let kind = BasicProperties::default().with_type("Deposited".into());
        channel
            .basic_publish("".into(), "in".into(), BasicPublishOptions::default(), &body, kind)
            .await
            .unwrap();
    };
    assert!(is_left_alone_with(0).await);
    let app =
        scan("bank").scan("suite::processor::mail").provide(script.clone()).start().await.unwrap();
    let broker = Broker::new(&url).unwrap();
    let mail = app.processor("mail").unwrap();
    broker.feed(&app, "in", "mail").await.unwrap();
    send(1).await;
    eventually(async || script.journal.entries() == ["a1"]).await;

    mail.stop().await.unwrap();
    send(2).await;
    send(3).await;
    eventually(async || is_left_alone_with(2).await).await;
    let gate = script.hold(2);
    mail.start().await.unwrap();
    gate.reached().await;
    eventually(async || is_left_alone_with(1).await).await;
    gate.open();
    send(4).await;
    eventually(async || script.journal.entries() == ["a1", "a2", "a3", "a4"]).await;

    broker.forward(&app, "out", "amq.topic").await.unwrap();
    app.execute_command(open("a")).await.unwrap();
    app.processor("out").unwrap().caught_up().await.unwrap();
    assert_mentions(log.text(), &["no binding matches", "Opened"]);
}

#[tokio::test]
#[ignore = "needs rabbitmq-server"]
async fn the_reset_of_a_sql_read_model_keeps_a_fed_dead_letter() {
    let rabbit = Rabbit(tempfile::tempdir().unwrap());
    let url = rabbit.run("start");
    let connection = Connection::connect(&url, ConnectionProperties::default()).await.unwrap();
    let channel = connection.create_channel().await.unwrap();
    let options = QueueDeclareOptions { durable: true, ..Default::default() };
    channel.queue_declare("in".into(), options, FieldTable::default()).await.unwrap();
    let backend = Backend::sqlite_file().await;
    let script = Script::default();
    let app =
        with_model(backend.builder("bank"), &backend.url, "ledger", &script).start().await.unwrap();
    let model = app.processor("ledger").unwrap();
    open_with(&app, "a", 5).await;
    model.caught_up().await.unwrap();
    let before = rows(&app, &backend.url).await.unwrap();

    Broker::new(&url).unwrap().feed(&app, "in", "ledger").await.unwrap();
    let kind = BasicProperties::default().with_type("Deposited".into());
    channel
        .basic_publish("".into(), "in".into(), BasicPublishOptions::default(), b"{", kind)
        .await
        .unwrap();
    eventually(async || model.dead_letters().await.unwrap().len() == 1).await;
    model.reset().await.unwrap();
    assert_eq!(rows(&app, &backend.url).await.unwrap(), before);
    assert_eq!(model.dead_letters().await.unwrap().len(), 1);
}

#[tokio::test]
async fn mistakes_are_refused_without_the_password() {
    let error = Broker::new("http://ada:hunter2@127.0.0.1").unwrap_err();
    let app = scan("bank").start().await.unwrap();
    let broker = Broker::new("amqp://ada:hunter2@127.0.0.1").unwrap();
    assert!(!format!("{error} {error:?} {broker:?}").contains("hunter2"));
    assert_mentions(broker.feed(&app, "in", "nobody").await.unwrap_err(), &["nobody"]);
    broker.forward(&app, "first", "one").await.unwrap();
    let error = broker.forward(&app, "first", "another").await.unwrap_err();
    assert_eq!(error.kind(), dewdrop::ErrorKind::AlreadyExists);
    assert_mentions(
        broker.forward(&app, "out", &"x".repeat(256)).await.unwrap_err(),
        &["255 bytes"],
    );
}
