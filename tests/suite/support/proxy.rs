//! A TCP proxy in front of one of the tests' own servers, which can lose what passes through it.

use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

#[derive(Default)]
pub struct Switches {
    /// The next request that mentions an account reaches the server, and then its connection dies.
    pub loses_reply: AtomicBool,
    /// Connections end, and new ones do as soon as they are made.
    pub is_down: tokio::sync::watch::Sender<bool>,
    /// Connections stay open and nothing passes.
    pub is_silent: AtomicBool,
    pub connections: AtomicUsize,
    /// Where new connections go, as when a name is pointed at another server.
    pub server_port: AtomicU16,
    /// Where the next connection that gets there stops, as that of a frozen client does.
    pub pauses_at: Mutex<Option<Pause>>,
    /// That connection goes on once this is unset.
    pub is_paused: tokio::sync::watch::Sender<bool>,
}

/// A moment, by a text that a request has.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "for PostgreSQL's tests"))]
pub enum Pause {
    Before(&'static str),
    /// The request reaches the server, and the reply is held.
    After(&'static str),
}

impl Switches {
    fn pause_for(&self, request: &[u8]) -> Option<Pause> {
        self.pauses_at.lock().unwrap().take_if(|(Pause::Before(text) | Pause::After(text))| {
            request.windows(text.len()).any(|word| word == text.as_bytes())
        })
    }

    /// Gives whether the connection is still up when it goes on.
    async fn pause(&self) -> bool {
        self.is_paused.send_replace(true);
        let (mut is_paused, mut is_down) = (self.is_paused.subscribe(), self.is_down.subscribe());
        tokio::select! {
            () = async { drop(is_paused.wait_for(|&is_paused| !is_paused).await) } => true,
            () = async { drop(is_down.wait_for(|&is_down| is_down).await) } => false,
        }
    }
}

pub struct Proxy {
    pub port: u16,
    pub switches: Arc<Switches>,
    _task: JoinSet<()>,
}

impl Proxy {
    pub async fn start(server_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let switches = Arc::<Switches>::default();
        let mut task = JoinSet::new();
        switches.server_port.store(server_port, SeqCst);
        let shared = switches.clone();
        task.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                shared.connections.fetch_add(1, SeqCst);
                connections.spawn(relay(client, shared.clone()));
            }
        });
        Self { port, switches, _task: task }
    }
}

async fn relay(mut client: TcpStream, switches: Arc<Switches>) -> std::io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", switches.server_port.load(SeqCst))).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let mut request = vec![0; 1 << 16];
    let mut reply = vec![0; 1 << 16];
    let mut is_doomed = false;
    let mut is_down = switches.is_down.subscribe();
    loop {
        let mut pause = None;
        let (bytes, to) = tokio::select! {
            biased;
            () = async { drop(is_down.wait_for(|&is_down| is_down).await) } => return Ok(()),
            length = client.read(&mut request) => {
                let bytes = &request[..length?];
                is_doomed |= bytes.windows(9).any(|word| word == b"accountId") && switches.loses_reply.swap(false, SeqCst);
                pause = switches.pause_for(bytes);
                (bytes, &mut server)
            }
            length = server.read(&mut reply) => (&reply[..if is_doomed { 0 } else { length? }], &mut client),
        };
        if bytes.is_empty() || (matches!(pause, Some(Pause::Before(_))) && !switches.pause().await)
        {
            return Ok(());
        }
        if !switches.is_silent.load(SeqCst) {
            to.write_all(bytes).await?;
        }
        if matches!(pause, Some(Pause::After(_))) && !switches.pause().await {
            return Ok(());
        }
    }
}

/// The connection dies after a commit; then the server goes away, and comes back.
pub async fn check_outages(
    proxy: &Proxy,
    url_through_proxy: &str,
    direct: &crate::support::Backend,
) {
    use crate::bank::*;
    use crate::support::{assert_mentions, eventually, scan};

    let app = scan("bank").store(url_through_proxy).start().await.unwrap();
    open_with(&app, "a", 1).await;
    proxy.switches.loses_reply.store(true, SeqCst);
    assert_eq!(app.execute_command(deposit("a", 1)).await.unwrap().revision(), Some(2));
    assert!(!proxy.switches.loses_reply.load(SeqCst), "a reply was lost");
    assert_eq!(direct.log().await.len(), 3);

    proxy.switches.is_down.send_replace(true);
    let address = format!("127.0.0.1:{}", proxy.port);
    assert_mentions(
        scan("bank").store(url_through_proxy).start().await.unwrap_err(),
        &[&address, "cannot connect"],
    );
    let connections = proxy.switches.connections.load(SeqCst);
    assert_mentions(
        app.execute_command(deposit("a", 100)).await.unwrap_err(),
        &[&address, "Account-a"],
    );
    assert!(proxy.switches.connections.load(SeqCst) - connections < 100, "it does not spin");
    direct.start("bank").await.execute_command(deposit("a", 10)).await.unwrap();
    proxy.switches.is_down.send_replace(false);
    eventually(async || match app.execute_query(Balance("a".into())).await {
        // The read model may not yet have tried the store again.
        Err(error) if error.to_string().contains("is retrying") => false,
        answer => answer.unwrap() == Some(12),
    })
    .await;
    assert_eq!(*app.execute_command(deposit("a", 1)).await.unwrap().reply(), 13);
}
