//! `spread` through the gateway, against a hand-written axum handler. The client is a bare socket,
//! so that its own cost hides as little as possible.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use dewdrop::http::axum::http::StatusCode;
use dewdrop::http::axum::{self, Json, Router, routing::post};
use dewdrop::http::{Access, Gateway};
use dewdrop::{Dewdrop, Uuid};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use crate::bank::accounts::Deposit;
use crate::measure::{self, ROUNDS, check, median};
use crate::place::Store;
use crate::report::Row;
use crate::{Outcome, Pick, ours};

const PATH: &str = "/v1/contexts/default/commands/Deposit";

type Idle = Mutex<Vec<BufReader<TcpStream>>>;

pub async fn spread(store: Store) -> Outcome<Row> {
    let place = ours::preload(store).await?;
    let app = ours::start(&place.url()?, &["accounts"]).await?;
    let caller = app.clone();
    let by_hand = async move |Json(command): Json<Deposit>| {
        caller
            .execute_command(command)
            .await
            .map(drop)
            .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
    };
    let routers = [
        Gateway::new(app.clone()).api_key("key", Access::tenant("default")).router(),
        Router::new().route(PATH, post(by_hand)),
    ];
    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        for (router, rates) in routers.iter().zip(&mut rates) {
            rates.push(round(&app, router.clone()).await?);
        }
    }
    app.shutdown().await?;
    place.remove().await?;
    let [dewdrop, limit] = rates.map(median);
    let note = "the driver is a hand-written axum handler".to_owned();
    Ok(Row {
        workload: Pick::Http,
        store,
        dewdrop,
        peer: None,
        limit: Some(limit),
        spread: None,
        note,
    })
}

async fn round(app: &Dewdrop, router: Router) -> Outcome<f64> {
    let (listener, accounts) =
        (TcpListener::bind("127.0.0.1:0").await?, measure::new_accounts(1000));
    let (address, idle) = (listener.local_addr()?, Arc::new(Idle::default()));
    let server = tokio::spawn(axum::serve(listener, router).into_future());
    ours::open_all(app, accounts.iter().copied(), 0).await?;
    let load = measure::load(&accounts, move |account| {
        let idle = idle.clone();
        async move { deposit(address, &idle, account).await.is_ok() }
    })
    .await?;
    server.abort();
    check("the number of failed commands", 0, load.failed as i64)?;
    ours::check_balances(app, &load.deposits).await?;
    Ok(load.rate)
}

async fn deposit(address: SocketAddr, idle: &Idle, account: Uuid) -> Outcome {
    let kept = idle.lock().map_err(|_| "poisoned")?.pop();
    let mut socket = match kept {
        Some(socket) => socket,
        None => BufReader::new(TcpStream::connect(address).await?),
    };
    let body = format!(r#"{{"accountId":"{account}","amount":1}}"#);
    let head = "host: bench\r\nx-api-key: key\r\ncontent-type: application/json";
    socket
        .write_all(
            format!(
                "POST {PATH} HTTP/1.1\r\n{head}\r\ncontent-length: {}\r\n\r\n{body}",
                body.len()
            )
            .as_bytes(),
        )
        .await?;
    let mut head = String::new();
    while socket.read_line(&mut head).await? > 2 {}
    let length =
        head.lines().find_map(|line| line.strip_prefix("content-length: ")).ok_or("no length")?;
    socket.read_exact(&mut vec![0; length.parse()?]).await?;
    idle.lock().map_err(|_| "poisoned")?.push(socket);
    if head.starts_with("HTTP/1.1 200") { Ok(()) } else { Err(head.into()) }
}
