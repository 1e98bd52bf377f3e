//! Retries and dead letters.

use dewdrop::{DeadLetter, FailureAction};

use super::*;

on_every_store!(
    a_failing_event_is_parked_and_the_rest_go_on,
    letters_keep_their_sequence_in_order,
    a_fixed_upcaster_reads_the_original_bytes,
    a_full_queue_pauses_the_processor,
);

async fn letters(processor: &Processor) -> Vec<(i64, u32)> {
    let summary = |letter: &DeadLetter| {
        (letter.event().unwrap().decode::<Deposited>().unwrap().amount, letter.attempts())
    };
    processor.dead_letters().await.unwrap().iter().map(summary).collect()
}

async fn a_failing_event_is_parked_and_the_rest_go_on(backend: Backend) {
    let script = Script::default();
    let (app, mail) = start(builder(&backend, &script)).await;
    [(2, 2), (3, usize::MAX), (CURSED, usize::MAX)]
        .into_iter()
        .for_each(|(amount, times)| script.fail(amount, times));
    for (id, amount) in [("a", 1), ("b", 2), ("c", 3), ("d", CURSED), ("e", 5)] {
        store(&app, id, [amount]).await;
    }
    mail.caught_up().await.unwrap();
    assert_eq!(
        (script.done(), letters(&mail).await),
        ("a1 b2 e5".into(), vec![(3, 3), (CURSED, 3)])
    );
    assert_eq!(mail.status().await.unwrap().dead_letters(), 2);

    // A node that runs no processors sees the dead letters, and has the first node retry them.
    let (_other, mail) = start(builder(&backend, &script).run_processors(false)).await;
    let parked = mail.dead_letters().await.unwrap();
    assert_eq!(
        (parked[0].event_type(), parked[0].sequence(), parked[0].retry_at()),
        ("Deposited", "Account-c", None)
    );
    assert_mentions(parked[0].error(), &["Mail::deposited", "mail 3 bounced"]);
    assert_mentions(parked[1].error(), &["panicked", "unlucky"]);
    mail.retry_dead_letters().await.unwrap();
    assert_eq!(letters(&mail).await, [(3, 4), (CURSED, 4)]);
    script.fail(3, 0);
    mail.retry_dead_letters_matching(|letter| letter.error().contains("bounced")).await.unwrap();
    assert_eq!((script.done(), letters(&mail).await), ("a1 b2 e5 c3".into(), vec![(CURSED, 4)]));
    mail.discard_dead_letter(parked[1].id()).await.unwrap();
    assert_mentions(mail.retry_dead_letter(parked[1].id()).await.unwrap_err(), &["no dead letter"]);
}

async fn letters_keep_their_sequence_in_order(backend: Backend) {
    let script = Script::default();
    let (app, mail) = start(builder(&backend, &script)).await;
    script.fail(1, 3);
    store(&app, "a", 1..=2).await;
    store(&app, "b", [5]).await;
    mail.caught_up().await.unwrap();
    assert_eq!((script.done(), letters(&mail).await), ("b5".into(), vec![(1, 3), (2, 0)]));
    app.shutdown().await.unwrap();

    let (app, mail) = start(builder(&backend, &script)).await;
    let gate = script.hold(1);
    let second = mail.dead_letters().await.unwrap()[1].id();
    let (retried, ()) = tokio::join!(mail.retry_dead_letter(second), async {
        gate.reached().await;
        store(&app, "a", [3]).await;
        gate.open();
    });
    retried.unwrap();
    mail.caught_up().await.unwrap();
    assert_eq!(script.done(), "b5 a1 a2 a3");

    script.fail(4, usize::MAX);
    store(&app, "a", [4, 6]).await;
    mail.caught_up().await.unwrap();
    mail.discard_dead_letter(mail.dead_letters().await.unwrap()[0].id()).await.unwrap();
    assert_eq!((script.done(), letters(&mail).await), ("b5 a1 a2 a3 a6".into(), vec![]));
}

macro_rules! deployment {
    ($module:ident, $field:literal) => {
        mod $module {
            use super::*;

            #[event(version = 2)]
            pub struct Priced {
                cents: i64,
            }

            #[upcaster(event = Priced, from = 1)]
            fn from_dollars(old: serde_json::Value) -> Priced {
                Priced { cents: old[$field].as_i64().expect("no such field") * 100 }
            }

            #[event_processor(name = "prices")]
            #[derive(Default)]
            pub struct Prices;

            #[event_processor]
            impl Prices {
                #[event_handler(retry = 0)]
                fn priced(&self, event: &Priced, journal: Inject<Journal>) {
                    journal.note(event.cents);
                }
            }
        }
    };
}
deployment!(faulty, "dolars");
deployment!(fixed, "dollars");

async fn a_fixed_upcaster_reads_the_original_bytes(backend: Backend) {
    let journal = Journal::default();
    let deploy = async |module| {
        brisk(backend.builder(module)).provide(journal.clone()).start().await.unwrap()
    };
    let app = deploy("processor::failures::faulty").await;
    backend.write_raw("Price-1", "Priced", r#"{"dollars": 3}"#, "{}").await;
    app.processor("prices").unwrap().caught_up().await.unwrap();
    app.shutdown().await.unwrap();
    let prices = deploy("processor::failures::fixed").await.processor("prices").unwrap();
    let letter = prices.dead_letters().await.unwrap().remove(0);
    assert_eq!(letter.event().unwrap().payload(), br#"{"dollars": 3}"#);
    prices.retry_dead_letter(letter.id()).await.unwrap();
    assert_eq!(journal.entries(), ["300"]);
}

async fn a_full_queue_pauses_the_processor(backend: Backend) {
    let script = Script::default();
    let options = ProcessorOptions::new().dead_letter_limit(2);
    let (app, mail) = start(builder(&backend, &script).processor("mail", options)).await;
    script.fail(1, usize::MAX);
    store(&app, "a", 1..=4).await;
    assert_mentions(mail.caught_up().await.unwrap_err(), &["mail", "limit of 2 dead letters"]);
    assert_mentions(mail.status().await.unwrap().error().unwrap(), &["paused"]);
    assert_eq!(letters(&mail).await, [(1, 3), (2, 0)]);
    script.fail(1, 0);
    mail.retry_dead_letters().await.unwrap();
    mail.caught_up().await.unwrap();
    assert_eq!(script.done(), "a1 a2 a3 a4");
}

#[tokio::test]
async fn a_policy_chooses_by_the_handlers_own_error() {
    let backend = Backend::memory().await;
    let script = Script::default();
    let options =
        ProcessorOptions::new().on_failure(|failure| match failure.error().downcast_ref() {
            Some(Bounced(1)) => FailureAction::Skip,
            Some(Bounced(2)) => FailureAction::Retry,
            Some(Bounced(3)) => FailureAction::Park,
            _ => FailureAction::Default,
        });
    let (app, mail) = start(builder(&backend, &script).processor("mail", options)).await;
    for (id, amount) in [("a", 1), ("a", 2), ("b", 3), ("c", 4)] {
        script.fail(amount, 6);
        store(&app, id, [amount]).await;
    }
    mail.caught_up().await.unwrap();
    assert_eq!((script.done(), letters(&mail).await), ("a2".into(), vec![(3, 1), (4, 3)]));
}

mod patient {
    use super::*;

    #[event_processor(name = "mail")]
    #[derive(Default)]
    pub struct Mail;

    #[event_processor]
    impl Mail {
        #[event_handler(retry_delay = "1ms")]
        fn deposited(&self, event: &Deposited, script: Inject<Script>) -> Result<(), Bounced> {
            script.check(event.amount).map(|()| script.journal.note(event.amount))
        }
    }
}

#[tokio::test]
async fn with_no_limit_a_letter_is_retried_by_itself() {
    let script = Script::default();
    let (app, mail) =
        start(scan("bank").scan("suite::processor::failures::patient").provide(script.clone()))
            .await;
    script.fail(1, usize::MAX);
    store(&app, "a", 1..=2).await;
    store(&app, "b", [3]).await;
    eventually(async || letters(&mail).await.first().is_some_and(|&(_, attempts)| attempts > 6))
        .await;
    assert!(script.done() == "3" && mail.dead_letters().await.unwrap()[0].retry_at().is_some());
    script.fail(1, 0);
    eventually(async || script.done() == "3 1 2").await;
}
