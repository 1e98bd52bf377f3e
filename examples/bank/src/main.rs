//! A small bank: `cargo run -p bank`. It keeps its data in `DEWDROP_STORE`, or else in `dewdrop.db`.
//!
//! With `--features http`, `-- serve [ADDRESS]` serves its gateway, and `-- demo [ADDRESS]` shows the
//! console with live traffic.

mod accounts;
#[cfg(feature = "http")]
mod demo;
mod mail;
#[cfg(feature = "http")]
mod serve;
mod statements;
#[cfg(test)]
mod tests;
mod transfers;
mod users;
mod views;

use std::process::ExitCode;

use dewdrop::prelude::*;
use dewdrop::{Builder, ProcessorOptions};

use crate::accounts::{Deposit, OpenAccount, Withdraw};
use crate::mail::Mailer;
use crate::statements::GetStatement;
use crate::transfers::{RequestTransfer, TransferCredited};
use crate::users::{RenameUser, SignUp};
use crate::views::{GetTotals, ListAccounts};

#[tokio::main]
async fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let outcome =
        match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            [] => run().await,
            #[cfg(feature = "http")]
            [mode @ ("serve" | "demo"), ref address @ ..] if address.len() < 2 => {
                let address = address.first().unwrap_or(&"127.0.0.1:8080");
                match mode {
                    "serve" => serve::serve(builder(), address).await,
                    _ => demo::demo(builder_with_demo(), address).await,
                }
            }
            _ => Err("usage: bank [serve [ADDRESS] | demo [ADDRESS]]; both take `--features http`"
                .into()),
        };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn builder() -> Builder {
    builder_with_demo().exclude("bank::demo")
}

/// Mail goes to the folder in `BANK_MAIL`, if that is set.
fn builder_with_demo() -> Builder {
    let mailer = Mailer { folder: std::env::var_os("BANK_MAIL").map(Into::into) };
    let builder = Dewdrop::builder().provide(mailer);
    let store = std::env::var("DEWDROP_STORE").unwrap_or_default();
    // The statements are SQLite tables, so beside another kind of store they get a file of their own.
    let file = if store.starts_with("memory:") {
        std::env::temp_dir().join(format!("bank-{}.db", Uuid::now_v7()))
    } else if store.contains("://") && !store.starts_with("sqlite:") {
        "statements.db".into()
    } else {
        return builder;
    };
    let apart = ProcessorOptions::new().database(format!("sqlite://{}", file.display()));
    let builder = builder.processor("statements", apart.clone());
    // KurrentDB has no tables at all, so the stored view goes there too.
    let has_tables = store.starts_with("memory:") || store.starts_with("postgres");
    if has_tables { builder } else { builder.processor("accounts", apart) }
}

async fn run() -> Result<(), Box<dyn std::error::Error>> {
    let app = builder().start().await?;
    println!("From earlier runs: {}.\n", app.execute_query(GetTotals).await?);

    let (user_id, checking, savings) = (Uuid::now_v7(), Uuid::now_v7(), Uuid::now_v7());
    let signed_up = app.execute_command(SignUp { user_id, name: "Ada Byron".into() }).await?;
    println!("Ada Byron signs up.");
    app.processor("welcome-mail")?.caught_up().await?;
    for (account_id, name, amount) in [(checking, "Checking", 100), (savings, "Savings", 250)] {
        let open = OpenAccount { account_id, user_id, name: name.into() };
        app.execute_subsequent_command(open, &signed_up).await?;
        app.execute_command(Deposit { account_id, amount }).await?;
        println!("She opens {name} and deposits {amount}.");
    }

    for amount in [30, 500, -5] {
        match app.execute_command(Withdraw { account_id: checking, amount }).await {
            Ok(_) => println!("Withdrawing {amount}: done."),
            Err(CommandError::Rejected(why)) => println!("Withdrawing {amount}: refused, {why}."),
            Err(CommandError::Invalid(why)) => println!("Withdrawing {amount}: invalid, {why}."),
            Err(other) => return Err(other.into()),
        }
    }

    let (transfer_id, mut credits) = (Uuid::now_v7(), app.subscribe::<TransferCredited>());
    app.execute_command(RequestTransfer {
        account_id: savings,
        transfer_id,
        to: checking,
        amount: 50,
    })
    .await?;
    while credits
        .next()
        .await
        .transpose()?
        .is_some_and(|(event, _)| event.transfer_id != transfer_id)
    {}
    let statement = app.execute_query(GetStatement { account_id: checking }).await??;
    println!("She transfers 50 from Savings, and Checking's statement reads {statement:?}.");

    app.execute_command(RenameUser { user_id, name: "Ada Lovelace".into() }).await?;
    println!("She changes her name, and both accounts show it:\n");
    let mut after = None;
    loop {
        // One account to a page, to show the paging.
        let page = app.execute_query(ListAccounts { user_id, after, limit: 1 }).await?;
        for account in page.items {
            println!("  {:<10}{:<14}{:>5}", account.name, account.owner, account.balance);
        }
        after = page.next;
        if after.is_none() {
            break;
        }
    }

    println!("\nThe bank now has {}.", app.execute_query(GetTotals).await?);
    Ok(app.shutdown().await?)
}
