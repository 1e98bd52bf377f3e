//! Loads the root certificates against which a server's TLS certificate is verified.

use std::path::Path;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

pub(super) fn in_file(file: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(format!("{file:?} holds no PEM certificate")),
        outcome => {
            outcome.map_err(|error| format!("cannot read the certificates in {file:?}: {error}"))
        }
    }
}

pub(super) fn of_system() -> Result<Vec<CertificateDer<'static>>, String> {
    match rustls_native_certs::load_native_certs() {
        found if found.certs.is_empty() => {
            Err(format!("the system has no root certificates: {:?}", found.errors))
        }
        found => Ok(found.certs),
    }
}
