//! Transactions on the tables of a store in memory. Each works on a copy, and writers take turns.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::OwnedMutexGuard;

use super::MemoryStore;
use crate::store::session::Transaction;
use crate::store::tables::{
    Layout, MemoryTables, Purpose, RowWrite, Select, Sink, TableChange, TableSession, Tables,
};
use crate::store::{Slot, SlotChange, SlotVersion, StoreError};

struct MemorySession {
    store: MemoryStore,
    /// Copied at the first use, so that they are no older than a slot that was read before.
    tables: Option<MemoryTables>,
    slot_changes: Vec<SlotChange>,
    _turn: Option<OwnedMutexGuard<()>>,
}

#[async_trait]
impl Tables for MemoryStore {
    async fn begin_on_tables(
        &self,
        purpose: Purpose,
        _: Duration,
    ) -> Result<Box<dyn TableSession>, StoreError> {
        let _turn = match purpose {
            Purpose::Write => Some(Arc::clone(&self.table_writer).lock_owned().await),
            Purpose::Query { .. } | Purpose::Read => None,
        };
        let store = self.clone();
        Ok(Box::new(MemorySession { store, tables: None, slot_changes: Vec::new(), _turn }))
    }

    async fn write_rows(&self, write: RowWrite) -> Result<SlotVersion, StoreError> {
        let _turn = self.table_writer.lock().await;
        let mut data = self.data.write();
        let mut tables = data.tables.clone();
        write.changes.iter().try_for_each(|change| tables.write(change.clone()))?;
        let versions = data.change_all(write.slots())?;
        data.tables = tables;
        versions.first().copied().ok_or(StoreError::SlotChanged)
    }
}

impl MemorySession {
    fn tables(&mut self) -> &mut MemoryTables {
        self.tables.get_or_insert_with(|| self.store.data.read().tables.clone())
    }
}

#[async_trait]
impl Transaction for MemorySession {
    async fn lock_slot(&mut self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError> {
        let data = self.store.data.read();
        if self._turn.is_none() {
            // A reader's tables belong to the slots that it reads before them.
            self.tables = Some(data.tables.clone());
        }
        Ok(data.slot(kind, key).cloned())
    }

    async fn change_slots(&mut self, changes: Vec<SlotChange>) -> Result<(), StoreError> {
        self.slot_changes.extend(changes);
        Ok(())
    }

    async fn commit(self: Box<Self>) -> Result<(), StoreError> {
        let mut data = self.store.data.write();
        data.change_all(self.slot_changes)?;
        if let Some(tables) = self.tables.filter(|_| self._turn.is_some()) {
            data.tables = tables;
        }
        Ok(())
    }

    async fn roll_back(self: Box<Self>) -> Result<(), StoreError> {
        Ok(())
    }
}

#[async_trait]
impl TableSession for MemorySession {
    async fn empty_tables(&mut self, tables: &[Arc<Layout>]) -> Result<(), StoreError> {
        tables.iter().for_each(|table| self.tables().create(table));
        Ok(())
    }

    async fn drop_tables(&mut self, names: &[String]) -> Result<(), StoreError> {
        names.iter().for_each(|name| self.tables().remove(name));
        Ok(())
    }

    async fn select(&mut self, select: Select, sink: Sink) -> Result<(), StoreError> {
        self.tables().select(select, sink)
    }

    async fn write(&mut self, changes: Vec<TableChange>) -> Result<(), StoreError> {
        changes.into_iter().try_for_each(|change| self.tables().write(change))
    }
}
