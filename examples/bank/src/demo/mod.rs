//! The console over a bank with live traffic. It needs no sign-in, so it serves this machine only.
//!
//! Its data is in `DEWDROP_STORE`, or else in a temporary folder. `BANK_DEMO_EVENTS` and
//! `BANK_DEMO_LETTERS` say how many events and dead letters to add at the start.

mod cards;
mod customers;
mod handles;
mod receipts;

use std::error::Error;
use std::net::IpAddr;

use dewdrop::Builder;
use dewdrop::http::{Access, Credentials, Gateway, axum};

use self::customers::Customers;
use self::receipts::TextService;
use crate::mail::Mailer;

pub async fn demo(mut builder: Builder, address: &str) -> Result<(), Box<dyn Error>> {
    let listener = crate::serve::listen(address).await?;
    let address = listener.local_addr()?;
    if !address.ip().is_loopback() {
        return Err(format!(
            "the demo has no sign-in, so it cannot serve {address}; use 127.0.0.1"
        )
        .into());
    }
    let (events, letters) = (count_in("BANK_DEMO_EVENTS", 0)?, count_in("BANK_DEMO_LETTERS", 5)?);
    let folder = tempfile::tempdir()?;
    if std::env::var("DEWDROP_STORE").unwrap_or_default().is_empty() {
        builder = builder.store(format!("sqlite://{}", folder.path().join("demo.db").display()));
    }
    let texts = TextService::default();
    let mailer = Mailer { folder: Some(folder.path().to_owned()) };
    let app = builder.provide(mailer).provide(texts.clone()).start().await?;
    let customers = Customers::sign_up(&app).await?;
    customers.import_statements(events).await?;
    customers.pay_during_outage(&texts, letters).await?;

    let router = Gateway::new(app.clone())
        .authenticator(async |given| is_for_this_machine(&given).then(Access::admin))
        .reserve_metadata([])
        .router();
    println!("The console is at http://{address}/console");
    tokio::select! {
        served = axum::serve(listener, router) => served?,
        () = customers.keep_busy() => {}
        signal = tokio::signal::ctrl_c() => signal?,
    }
    Ok(app.shutdown().await?)
}

fn count_in(variable: &str, default: usize) -> Result<usize, String> {
    let parse = |text: String| text.parse().map_err(|_| format!("{variable} is not a number"));
    std::env::var(variable).map_or(Ok(default), parse)
}

/// Another site can point its own name at this machine, and its pages could then use the console.
fn is_for_this_machine(given: &Credentials) -> bool {
    let host =
        given.header("host").and_then(|host| host.parse::<axum::http::uri::Authority>().ok());
    host.is_some_and(|host| {
        let name = host.host().trim_matches(['[', ']']);
        name == "localhost" || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}
