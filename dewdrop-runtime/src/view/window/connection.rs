//! A window's transaction, which begins only when it is needed.

use crate::error::Error;
use crate::store::tables::{Purpose, TableSession};
use crate::view::model::View;

pub(super) struct Connection<'a> {
    view: &'a View,
    session: Option<Box<dyn TableSession>>,
    is_writing: bool,
    /// Whether the transaction has something that memory lacks, so that it must not be released.
    is_pinned: bool,
}

impl<'a> Connection<'a> {
    pub(super) fn new(view: &'a View) -> Self {
        Self { view, session: None, is_writing: false, is_pinned: false }
    }

    pub(super) fn is_open(&self) -> bool {
        self.session.is_some()
    }

    pub(super) fn is_writing(&self) -> bool {
        self.is_writing
    }

    async fn session(&mut self, purpose: Purpose<'_>) -> Result<&mut dyn TableSession, Error> {
        let session = match self.session.take() {
            Some(session) => session,
            None => self.view.begin(purpose).await?,
        };
        Ok(&mut **self.session.insert(session))
    }

    /// For reads. They see what has been written since the last commit.
    pub(super) async fn reader(&mut self) -> Result<&mut dyn TableSession, Error> {
        self.session(Purpose::Read).await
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
        (self.is_writing, self.is_pinned) = (false, false);
        let session = self.session.take().ok_or_else(Error::mismatch::<View>)?;
        Ok(session.commit().await?)
    }
}
