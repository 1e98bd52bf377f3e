//! Serves the shop until it is told to stop.

use std::time::Duration;

use dewdrop::prelude::*;
use tokio::net::TcpListener;
use tokio::sync::oneshot;

/// How long the requests under way may take to finish, once the shop is told to stop.
const GRACE: Duration = Duration::from_secs(20);

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let app = Dewdrop::builder().start().await?;
    app.ready().await?;
    let stop_signal = stop_signal()?;

    let address = std::env::var("SHOP_ADDRESS").unwrap_or_else(|_| "127.0.0.1:3000".into());
    let listener = TcpListener::bind(address).await?;
    println!("Listening on http://{}", listener.local_addr()?);
    let router = shop::api::routes().merge(shop::audit::routes()).with_state(app.clone());
    let (stop, stopped) = oneshot::channel::<()>();
    let server =
        axum::serve(listener, router).with_graceful_shutdown(async { drop(stopped.await) });
    let server = tokio::spawn(server.into_future());

    // The server stops before Dewdrop does, since its last requests still need Dewdrop.
    stop_signal.await;
    drop(stop);
    match tokio::time::timeout(GRACE, server).await {
        Ok(served) => served??,
        Err(_) => tracing::warn!("some requests did not finish in time"),
    }
    app.shutdown().await?;
    println!("Stopped");
    Ok(())
}

/// Waits for Ctrl-C, or for the `SIGTERM` with which a deploy ends a process.
#[cfg(unix)]
fn stop_signal() -> std::io::Result<impl Future> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(windows)]
fn stop_signal() -> std::io::Result<impl Future> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move { interrupt.recv().await })
}
