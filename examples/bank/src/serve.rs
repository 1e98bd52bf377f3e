//! The bank over HTTP. Anyone who can reach it may use what is exposed; the console takes a key.

use dewdrop::Builder;
use dewdrop::http::{Access, Gateway, axum};
use dewdrop::prelude::*;
use tokio::net::TcpListener;

pub async fn listen(address: &str) -> Result<TcpListener, String> {
    TcpListener::bind(address).await.map_err(|error| format!("cannot listen on {address}: {error}"))
}

pub async fn serve(builder: Builder, address: &str) -> Result<(), Box<dyn std::error::Error>> {
    let listener = listen(address).await?;
    let (app, given_key) = (builder.start().await?, std::env::var("BANK_ADMIN_KEY").ok());
    let key = given_key.clone().unwrap_or_else(|| Uuid::new_v4().to_string());
    let service =
        std::env::var("BANK_SERVICE").unwrap_or_else(|_| "http://127.0.0.1:8090".to_owned());
    let router = Gateway::new(app.clone())
        .open()
        .api_key(&key, Access::admin())
        .reserve_metadata([])
        .allow_endpoint(service)
        .prometheus()
        .router();

    println!("Listening on http://{}", listener.local_addr()?);
    if given_key.is_none() {
        println!("The console is at /console, with any user name and the password {key}");
    }
    tokio::select! {
        served = axum::serve(listener, router) => served?,
        signal = tokio::signal::ctrl_c() => signal?,
    }
    Ok(app.shutdown().await?)
}
