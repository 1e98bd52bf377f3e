//! Marks the calls that an open transaction may be waiting for.
//!
//! The keys of personal values are read while transactions are open, and all other connections may be
//! waiting for those. So a store with a pool keeps one more connection for such calls.

tokio::task_local! {
    static MAY_USE_RESERVE: ();
}

/// Runs `calls`, which must wait for no transaction themselves.
pub(crate) async fn with_reserve<T>(calls: impl Future<Output = T>) -> T {
    MAY_USE_RESERVE.scope((), calls).await
}

#[cfg(feature = "postgres")]
pub(super) fn may_use_reserve() -> bool {
    MAY_USE_RESERVE.try_with(|()| ()).is_ok()
}
