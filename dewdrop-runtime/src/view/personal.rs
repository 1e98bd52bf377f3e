//! What a table does for indexed fields that are personal.
//!
//! Such a field's cell is a keyed hash. So that an erasure can remove that, the table of kept events
//! has a record for each key that a row's JSON names. At the erasure's event, those rows are written
//! again, and their erased values then all have the same cell.

use std::collections::BTreeSet;

use super::layout::{Key, TableType};
use crate::error::Error;
use crate::message::personal::KeyId;
use crate::message::personal::sealed::key_ids;
use crate::store::tables::Record;

/// No foreign key has this number.
const KEY_OWNER: u8 = u8::MAX;

/// What the records of the rows that name this key have as their owner.
pub(super) fn owner_of_key(id: KeyId) -> Vec<u8> {
    [&[KEY_OWNER][..], &id.to_bytes()].concat()
}

impl TableType {
    /// A shortened sort key as it is stored in this column.
    pub(super) fn stored_cell(&self, column: usize, cell: Key) -> Result<Key, Error> {
        if !self.row.shape.columns.get(column).is_some_and(|field| field.value_type.is_personal) {
            return Ok(cell);
        }
        let ring = self.keyring.known_ring().ok_or_else(Error::mismatch::<KeyId>)?;
        Ok(ring.hash_key.hash(&[b"cell", self.rows.name.as_bytes(), &cell])[..16].to_vec())
    }

    /// The records that lead from the keys which `new` names, and `old` did not, to its row.
    pub(super) fn key_records(&self, row: &[u8], old: &str, new: &str) -> Vec<Record> {
        if !self.row.has_personal_column() {
            return Vec::new();
        }
        let ids = |json: &str| key_ids(json.as_bytes()).collect::<BTreeSet<_>>();
        let record = |&id| {
            let owner = owner_of_key(id);
            Record { cells: vec![[&owner, row].concat(), owner], data: String::new() }
        };
        ids(new).difference(&ids(old)).map(record).collect()
    }
}
