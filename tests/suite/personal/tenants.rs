//! Tenants share no keys. Bounded contexts share their people.

use super::members::{MEMBERS, Member, Name, name, names, roll};
use super::raw;
use crate::support::{Backend, assert_mentions, scan};

on_every_store!(tenants_in_one_store_share_no_keys);

async fn tenants_in_one_store_share_no_keys(backend: Backend) {
    let builder = backend.builder(MEMBERS).stream_prefix("{tenant}").tenants(["acme", "globex"]);
    let app = builder.start().await.unwrap();
    let [acme, globex] = ["acme", "globex"].map(|name| app.tenant(name).unwrap());
    acme.execute_command(name("a", "Ann")).await.unwrap();
    let carried = acme.load::<Member>("a").await.unwrap().unwrap().names[0].clone();
    globex.execute_command(Name { member_id: "a".into(), name: carried }).await.unwrap();
    assert_eq!(raw::secrets(&backend).await.len(), 2);

    let log = backend.log().await;
    let stolen = log.iter().find(|event| &*event.stream == "acme.Member-a").unwrap().data.payload();
    assert_mentions(app.erase("a").await.unwrap_err(), &["names no tenant"]);
    globex.erase("a").await.unwrap();
    assert_eq!((roll(&acme).await, roll(&globex).await), ("Ann".into(), "-".into()));
    backend.write_raw("globex.Member-s", "Named", str::from_utf8(stolen).unwrap(), "{}").await;
    assert_mentions(names(&globex, "s").await.unwrap_err(), &["missing key"]);
}

mod mailing {
    use dewdrop::prelude::*;

    use crate::personal::members::{Member, Named, shown};

    #[command]
    pub struct Subscribe {
        #[aggregate_id]
        pub reader_id: String,
        pub name: dewdrop::Personal<String>,
    }

    #[event]
    pub struct Subscribed {
        pub name: dewdrop::Personal<String>,
    }

    #[aggregate]
    #[derive(Default)]
    pub struct Reader {
        #[aggregate_id]
        reader_id: String,
        pub name: String,
    }

    #[aggregate]
    impl Reader {
        #[command_handler(init)]
        fn subscribe(&self, command: &Subscribe) -> Subscribed {
            Subscribed { name: command.name.clone() }
        }

        #[event_handler]
        fn subscribed(&mut self, event: &Subscribed) {
            self.name = shown(&event.name).to_owned();
        }
    }

    #[event_processor(name = "welcome", start = Beginning)]
    #[stream(Member, context = "club")]
    #[derive(Default)]
    struct Welcome;

    #[event_processor]
    impl Welcome {
        #[event_handler]
        fn named(&self, event: &Named, context: &EventContext) {
            context
                .send(Subscribe { reader_id: event.member_id.clone(), name: event.name.clone() });
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_erasure_reaches_every_context() {
    let folder = tempfile::tempdir().unwrap();
    let app = scan(MEMBERS)
        .scan("suite::personal::tenants")
        .store(format!("sqlite://{}/{{tenant}}.db", folder.path().display()))
        .key_store(format!("sqlite://{}/{{tenant}}-keys.db", folder.path().display()))
        .context("club", ["suite::personal::members"])
        .context("mailing", ["suite::personal::tenants::mailing"])
        .start()
        .await
        .unwrap();
    for command in [name("a", "Ann"), name("b", "Bob")] {
        app.execute_command(command).await.unwrap();
    }
    app.processor("welcome").unwrap().caught_up().await.unwrap();
    let reader = async |id| app.load::<mailing::Reader>(id).await.unwrap().unwrap().name.clone();
    assert_eq!(reader("a").await, "Ann");
    app.erase("a").await.unwrap();
    assert_eq!([reader("a").await, reader("b").await, roll(&app).await], ["-", "Bob", "- Bob"]);
}
