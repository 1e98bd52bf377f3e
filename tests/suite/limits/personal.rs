//! Subjects.

use dewdrop::Personal;

use super::{capped, holds};
use crate::personal::members::{MEMBERS, Name, roll};
use crate::support::Backend;

capped!(subjects);

async fn subjects(backend: Backend) {
    let app = backend.start(MEMBERS).await;
    let refusal = "bytes; use 1 to 1024";
    holds(1024, refusal, async |bytes| {
        let name = Personal::new("x".repeat(bytes), "Ann".into());
        app.execute_command(Name { member_id: "a".into(), name }).await.map(drop)
    })
    .await;
    holds(1024, refusal, async |bytes| app.erase("x".repeat(bytes)).await).await;
    assert_eq!(roll(&app).await, "-");
}
