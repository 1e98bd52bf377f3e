//! The slots by which a copy or an import says that it has begun and not ended.

use serde::Deserialize;

use super::Store;
use super::kinds::TRANSFER;
use crate::error::Error;

/// The slots' keys, which are also the names of the `dewdrop` command's subcommands.
pub(crate) const COPY: &str = "copy";
pub(crate) const IMPORT: &str = "import";

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct TransferState {
    is_done: bool,
}

/// [`COPY`] or [`IMPORT`], if one into `store` has begun and not ended.
pub(crate) async fn transfer_into(store: &dyn Store) -> Result<Option<&'static str>, Error> {
    let slots = store.list_slots(TRANSFER, "", 2).await?;
    let is_done =
        |data| serde_json::from_slice(data).is_ok_and(|found: TransferState| found.is_done);
    let is_open = |key: &&str| slots.iter().any(|slot| slot.key == *key && !is_done(&slot.data));
    Ok([COPY, IMPORT].into_iter().find(is_open))
}

/// Lets applications start on a store whose copy or import has not ended, and gives which it was.
///
/// # Errors
/// If the store fails.
#[cfg(feature = "transfer")]
pub async fn accept(store: &dyn Store) -> Result<Option<&'static str>, Error> {
    let Some(command) = transfer_into(store).await? else { return Ok(None) };
    if let Some(slot) = store.read_slot(TRANSFER, command).await? {
        store.delete_slot(TRANSFER, command, slot.version).await?;
    }
    Ok(Some(command))
}

/// Fails if a copy or an import is unfinished. An application would take the partial log for the
/// whole, and append where the missing events belong.
pub(crate) async fn refuse(store: &dyn Store) -> Result<(), Error> {
    transfer_into(store).await?.map_or(Ok(()), |command| {
        Err(Error::configuration(format!(
            "the store holds an unfinished {command}; run the same `dewdrop {command}` again until it \
             succeeds, or `dewdrop accept` to use the store as it is"
        )))
    })
}
