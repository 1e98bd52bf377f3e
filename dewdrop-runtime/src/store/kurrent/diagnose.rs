//! Finds out why the client cannot connect, since its own error drops the cause.

use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use eventstore::ClientSettings;
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use crate::store::roots;

const PATIENCE: Duration = Duration::from_secs(3);

/// What goes wrong on the way to the URL's first server, if anything does.
pub(super) async fn connection_problem(settings: &ClientSettings) -> Option<String> {
    let settings = settings.clone();
    tokio::task::spawn_blocking(move || connect(&settings).err().map(|error| error.to_string()))
        .await
        .ok()?
}

fn connect(settings: &ClientSettings) -> Result<(), Box<dyn std::error::Error>> {
    let server = settings.hosts().first().ok_or("the URL names no server")?;
    let addresses = (server.host.as_str(), u16::try_from(server.port)?).to_socket_addrs()?;
    let mut socket = Err(std::io::ErrorKind::NotFound.into());
    for address in addresses {
        socket = socket.or_else(|_| TcpStream::connect_timeout(&address, PATIENCE));
    }
    let mut socket = socket?;
    if !settings.is_secure_mode_enabled() || !settings.is_tls_certificate_verification_enabled() {
        return Ok(());
    }
    socket.set_read_timeout(Some(PATIENCE))?;
    let mut trusted = RootCertStore::empty();
    trusted.add_parsable_certificates(
        settings
            .tls_ca_file()
            .map_or_else(roots::of_system, |file| roots::in_file(file.as_ref()))?,
    );
    let builder = ClientConfig::builder_with_provider(Arc::new(
        rustls::crypto::aws_lc_rs::default_provider(),
    ));
    let config = builder
        .with_safe_default_protocol_versions()?
        .with_root_certificates(trusted)
        .with_no_client_auth();
    let mut tls = ClientConnection::new(Arc::new(config), server.host.clone().try_into()?)?;
    tls.complete_io(&mut socket)
        .map(drop)
        .map_err(|error| format!("the TLS handshake failed: {error}").into())
}
