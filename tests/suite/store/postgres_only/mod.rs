//! What only PostgreSQL has.

/// Each test has a server of its own.
macro_rules! server_tests {
    ($($test:item)*) => {$(
        #[tokio::test(flavor = "multi_thread")]
        #[ignore = "needs PostgreSQL's programs: scripts/postgres install"]
        $test
    )*};
}

mod chaos;
mod cluster;
mod connecting;
mod decisions;
mod failover;
mod faults;
mod locks;
mod pooling;
mod schemas;
mod sharing;
mod staging;
mod standby;
