//! A read-write lock whose readers on different threads touch different cache lines.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_lock::{RwLock, RwLockReadGuard, RwLockWriteGuard};

/// Every shard holds a clone of one `Arc`. A writer locks all shards and takes the clones out, so
/// that it is the value's only owner.
pub(super) struct ShardedLock<T> {
    shards: Box<[Shard<T>]>,
}

#[repr(align(128))]
struct Shard<T>(RwLock<Option<Arc<T>>>);

impl<T> ShardedLock<T> {
    pub(super) fn new(value: T, shards: usize) -> Self {
        let clones = std::iter::repeat_n(Arc::new(value), shards.max(1));
        Self { shards: clones.map(|value| Shard(RwLock::new(Some(value)))).collect() }
    }

    pub(super) fn try_read(&self) -> Option<ReadGuard<'_, T>> {
        self.own_shard().try_read().map(ReadGuard)
    }

    pub(super) async fn read(&self) -> ReadGuard<'_, T> {
        ReadGuard(self.own_shard().read().await)
    }

    pub(super) async fn write(&self) -> WriteGuard<'_, T> {
        let mut shards = Vec::with_capacity(self.shards.len());
        for shard in &self.shards {
            shards.push(shard.0.write().await);
        }
        let value = shards.iter_mut().fold(None, |_, shard| shard.take());
        WriteGuard { shards, value }
    }

    fn own_shard(&self) -> &RwLock<Option<Arc<T>>> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static THREAD: usize = THREADS.fetch_add(1, Ordering::Relaxed));
        &self.shards[THREAD.with(|thread| thread % self.shards.len())].0
    }
}

pub(super) struct ReadGuard<'a, T>(RwLockReadGuard<'a, Option<Arc<T>>>);

impl<T> ReadGuard<'_, T> {
    /// Always `Some`: a shard is empty only under a write guard.
    pub(super) fn get(&self) -> Option<&T> {
        self.0.as_deref()
    }
}

pub(super) struct WriteGuard<'a, T> {
    shards: Vec<RwLockWriteGuard<'a, Option<Arc<T>>>>,
    value: Option<Arc<T>>,
}

impl<T> WriteGuard<'_, T> {
    /// Always `Some`: no clone exists outside the shards.
    pub(super) fn get_mut(&mut self) -> Option<&mut T> {
        Arc::get_mut(self.value.as_mut()?)
    }
}

impl<T> Drop for WriteGuard<'_, T> {
    fn drop(&mut self) {
        let value = self.value.take();
        self.shards.iter_mut().for_each(|shard| shard.clone_from(&value));
    }
}
