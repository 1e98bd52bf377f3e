//! Rules and idempotency keys hold in a store that a log has been moved to.

use super::dewdrop;
use crate::decision::school::{MODULE, define, enrol, post, refusal, transfer};
use crate::support::Backend;

on_store!(sqlite_file [] tags_survive_an_import_and_a_copy);
#[cfg(feature = "postgres")]
on_store!(postgres [ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"] tags_survive_an_import_and_a_copy);

async fn tags_survive_an_import_and_a_copy(copy: Backend) {
    let (source, imported) = (Backend::sqlite_file().await, Backend::sqlite_file().await);
    let app = source.start(MODULE).await;
    define(&app, "a", 2).await;
    app.execute_command(enrol("a", 1)).await.unwrap();
    post(&app, "x", 1).await;
    let first = app.execute_command(transfer("x", "x", 1)).idempotency_key("k").await.unwrap();
    app.shutdown().await.unwrap();

    dewdrop(&source.url, &["copy", &copy.url]).await.succeeded();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, dewdrop(&copy.url, &["export"]).await.succeeded()).unwrap();
    // The target's index is there already, and knows nothing of what is imported.
    imported.start(MODULE).await.shutdown().await.unwrap();
    dewdrop(&imported.url, &["import", file.path().to_str().unwrap()]).await.succeeded();
    for target in [&copy, &imported] {
        let app = target.start(MODULE).await;
        assert_eq!(app.execute_command(enrol("a", 2)).await.unwrap().into_reply(), 2);
        assert_eq!(refusal(app.execute_command(enrol("a", 3)).await), "full");
    }
    let app = copy.start(MODULE).await;
    let again = app.execute_command(transfer("x", "x", 1)).idempotency_key("k").await.unwrap();
    assert_eq!((again.message_id(), again.events().len()), (first.message_id(), 3));
}
