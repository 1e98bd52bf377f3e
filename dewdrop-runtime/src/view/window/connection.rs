//! A window's transaction, which begins only when it is needed, and ends whenever the window waits for
//! anything else. On SQLite, an open one keeps every other writer out.

use tokio::sync::MutexGuard;

use crate::error::Error;
use crate::keyring::Keyring;
use crate::message::AnyEvent;
use crate::store::SlotVersion;
use crate::store::tables::{Purpose, TableSession};
use crate::view::model::View;

pub(super) struct Connection<'a> {
    view: &'a View,
    session: Option<Box<dyn TableSession>>,
    is_writing: bool,
    /// Whether the transaction has something that memory lacks, so that it must not be released.
    is_pinned: bool,
    /// For a view of several logs: this worker's turn on the node, and the version of the sequence's
    /// slot that the window rests on. Every commit of such a view changes that slot.
    turn: Option<(MutexGuard<'a, ()>, Option<SlotVersion>)>,
}

impl<'a> Connection<'a> {
    pub(super) fn new(view: &'a View) -> Self {
        Self { view, session: None, is_writing: false, is_pinned: false, turn: None }
    }

    pub(super) fn is_open(&self) -> bool {
        self.session.is_some()
    }

    pub(super) fn is_writing(&self) -> bool {
        self.is_writing
    }

    pub(super) fn is_pinned(&self) -> bool {
        self.is_pinned
    }

    /// Runs `work`, which encodes rows. If a new key cannot be stored beside the open transaction, the
    /// error is one for `Keyring::supply`.
    pub(super) async fn with_keys<T>(&mut self, work: impl FnMut() -> T) -> Result<T, Error> {
        let View { services, store, .. } = self.view;
        match self.is_writing {
            true => services.keyring.with_keys_within(&**store, work).await,
            false => services.keyring.with_keys(work).await,
        }
    }

    /// Gives kept events the keys of their personal values.
    pub(super) async fn attach_keys(&mut self, events: &[AnyEvent]) -> Result<(), Error> {
        let keyrings: Vec<_> = self.view.keyrings.iter().map(|keyring| &**keyring).collect();
        Keyring::attach_from(&keyrings, events).await
    }

    /// Keeps the workers of the view's other logs out until the commit, and gives the stored sequence
    /// number. One on another node can still get in while the transaction is released, and then the
    /// window fails.
    pub(super) async fn take_turn(&mut self) -> Result<u64, Error> {
        let View { sequences, key, turn, .. } = self.view;
        let turn = turn.lock().await;
        let slot = self.writer().await?.lock_slot(sequences.kind(), key).await?;
        let stored = slot.map(|slot| sequences.decode(slot)).transpose()?;
        self.turn = Some((turn, stored.as_ref().map(|stored| stored.version)));
        Ok(stored.map_or(0, |stored| stored.value))
    }

    async fn session(&mut self, purpose: Purpose) -> Result<&mut dyn TableSession, Error> {
        let session = match self.session.take() {
            Some(session) => session,
            None => self.begin(purpose).await?,
        };
        Ok(&mut **self.session.insert(session))
    }

    async fn begin(&mut self, purpose: Purpose) -> Result<Box<dyn TableSession>, Error> {
        let View { sequences, key, .. } = self.view;
        let mut session = self.view.begin(purpose).await?;
        if let Some((_, version)) = self.turn
            && session.lock_slot(sequences.kind(), key).await?.map(|slot| slot.version) != version
        {
            return Err(Error::conflict(
                "another log's events changed the rows while a handler waited",
            ));
        }
        Ok(session)
    }

    /// For reads. They see what has been written since the last commit.
    pub(super) async fn reader(&mut self) -> Result<&mut dyn TableSession, Error> {
        if self.turn.is_some() { self.writer().await } else { self.session(Purpose::Read).await }
    }

    pub(super) async fn writer(&mut self) -> Result<&mut dyn TableSession, Error> {
        if !self.is_writing {
            self.release().await?;
            self.is_writing = true;
        }
        self.session(Purpose::Write).await
    }

    /// For writes that last until the commit.
    pub(super) async fn pinned_writer(&mut self) -> Result<&mut dyn TableSession, Error> {
        self.writer().await?;
        self.is_pinned = true;
        self.writer().await
    }

    /// Ends the transaction unless it is pinned, and gives whether that has undone writes.
    pub(super) async fn release(&mut self) -> Result<bool, Error> {
        let Some(session) = self.session.take_if(|_| !self.is_pinned) else { return Ok(false) };
        session.roll_back().await?;
        Ok(std::mem::take(&mut self.is_writing))
    }

    pub(super) async fn commit(&mut self) -> Result<(), Error> {
        let session = self.session.take().ok_or_else(Error::mismatch::<View>)?;
        session.commit().await?;
        *self = Self::new(self.view);
        Ok(())
    }
}
