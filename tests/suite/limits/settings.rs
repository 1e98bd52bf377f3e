//! What the builder and a settings file take.

use dewdrop::store::MemoryStore;
use dewdrop::{Builder, Error, ProcessorOptions};

use super::holds;
use crate::support::scan;

async fn starts(builder: Builder) -> Result<(), Error> {
    builder.start().await?.shutdown().await
}

fn with_tenants(names: impl IntoIterator<Item = String>) -> Builder {
    scan("bank").tenant_stores(|_| MemoryStore::new()).tenants(names)
}

#[tokio::test]
async fn names_and_sizes() {
    let prefixed = async |bytes| starts(scan("bank").stream_prefix("p".repeat(bytes))).await;
    holds(128, "up to 128 bytes", prefixed).await;
    holds(48, "48 at most", async |bytes| starts(with_tenants(["t".repeat(bytes)])).await).await;
    holds(256, "1 to 256", async |count| {
        let options = ProcessorOptions::new().segments(count as u32);
        starts(scan("bank").processor("dewdrop-outbox", options)).await
    })
    .await;
    holds(1 << 20, "larger than 1048576", async |bytes| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "#".repeat(bytes)).unwrap();
        starts(scan("bank").config_file(file.path())).await
    })
    .await;
}

#[tokio::test]
#[ignore = "needs the cap on memory that .ci/run sets"]
async fn the_set_of_tenants() {
    let names = |count| (0..count).map(|number| format!("t{number}"));
    holds(100_000, "at most 100000 tenants", async |count| {
        starts(with_tenants(names(count))).await
    })
    .await;
}
