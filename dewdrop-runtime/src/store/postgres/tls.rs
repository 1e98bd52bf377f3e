//! `sslmode` and its companions, with the meanings that libpq gives them.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme, SupportedProtocolVersion,
};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::parameters::take_flag;
use crate::store::roots;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Mode {
    Disable,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

pub(super) struct TlsOptions {
    mode: Mode,
    root: Option<String>,
    identity: Option<(String, String)>,
    sends_name: bool,
    versions: Vec<&'static SupportedProtocolVersion>,
}

/// A file that libpq reads unasked, if it exists.
fn usual_file(name: &str) -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(".postgresql").join(name)).filter(|file| file.exists())
}

/// The versions of TLS between the least and the greatest that `values` allow.
fn take_versions(
    values: &mut BTreeMap<String, String>,
) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    const NAMES: [&str; 4] = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"];
    let mut minor = |key: &str, usual: usize| match values.remove(key) {
        Some(given) => NAMES
            .iter()
            .position(|name| name.eq_ignore_ascii_case(&given))
            .ok_or_else(|| format!("`{key}` is one of {}", NAMES.join(", "))),
        None => Ok(usual),
    };
    let allowed = minor("ssl_min_protocol_version", 0)?..=minor("ssl_max_protocol_version", 3)?;
    let known = [(2, &rustls::version::TLS12), (3, &rustls::version::TLS13)];
    let versions = known.into_iter().filter(|(minor, _)| allowed.contains(minor));
    Some(versions.map(|(_, version)| version).collect::<Vec<_>>())
        .filter(|versions| !versions.is_empty())
        .ok_or_else(|| "`ssl_max_protocol_version` must allow TLSv1.2 or TLSv1.3".to_owned())
}

impl TlsOptions {
    /// Takes its keywords out of `values`.
    pub(super) fn take(values: &mut BTreeMap<String, String>) -> Result<Self, String> {
        let root = values.remove("sslrootcert");
        let is_system = root.as_deref() == Some("system");
        let mode = match values.remove("sslmode").as_deref() {
            Some("verify-full") => Mode::VerifyFull,
            // Anyone can get a certificate from a public authority, so only the name tells them apart.
            Some(_) if is_system => {
                return Err("`sslrootcert=system` needs `sslmode=verify-full`".to_owned());
            }
            Some("disable") => Mode::Disable,
            None | Some("allow" | "prefer") => Mode::Prefer,
            Some("require") => Mode::Require,
            Some("verify-ca") => Mode::VerifyCa,
            Some(_) => return Err(
                "`sslmode` is one of disable, allow, prefer, require, verify-ca and verify-full"
                    .to_owned(),
            ),
        };
        let usual_key = || Some(usual_file("postgresql.key")?.to_str()?.to_owned());
        let identity = match (values.remove("sslcert"), values.remove("sslkey")) {
            (None, None) => None,
            (certificate, key) => Some(
                certificate
                    .zip(key.or_else(usual_key))
                    .ok_or("`sslcert` and `sslkey` go together")?,
            ),
        };
        let sends_name = take_flag(values, "sslsni")?.unwrap_or(true);
        Ok(Self { mode, root, identity, sends_name, versions: take_versions(values)? })
    }

    /// A Unix socket has no TLS, whatever the mode.
    pub(super) fn disable(&mut self) {
        (self.mode, self.root, self.identity) = (Mode::Disable, None, None);
    }

    pub(super) fn driver_mode(&self) -> SslMode {
        match self.mode {
            Mode::Disable => SslMode::Disable,
            Mode::Prefer => SslMode::Prefer,
            Mode::Require | Mode::VerifyCa | Mode::VerifyFull => SslMode::Require,
        }
    }

    pub(super) fn connector(&self) -> Result<MakeRustlsConnect, String> {
        // Named, so that it does not matter which provider the program has installed.
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let trusted = self.trusted()?;
        if let Some(list) = usual_file("root.crl").filter(|_| !trusted.is_empty()) {
            return Err(format!(
                "Dewdrop cannot check the revocation list in {list:?}; move it away"
            ));
        }
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted.iter().cloned());
        let verifier = Verifier {
            trusted,
            roots,
            checks_name: self.mode == Mode::VerifyFull,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder =
            ClientConfig::builder_with_provider(provider).with_protocol_versions(&self.versions);
        let builder = builder.map_err(|error| error.to_string())?;
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match &self.identity {
            None => builder.with_no_client_auth(),
            Some((certificate, key)) => {
                if key.contains("-----BEGIN") {
                    return Err("`sslkey` takes the path of a file, not the key itself".to_owned());
                }
                let key = PrivateKeyDer::from_pem_file(key)
                    .map_err(|error| format!("cannot read the key in {key:?}: {error}"))?;
                builder
                    .with_client_auth_cert(roots::in_file(certificate.as_ref())?, key)
                    .map_err(|error| error.to_string())?
            }
        };
        config.enable_sni = self.sends_name;
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok(MakeRustlsConnect::new(config))
    }

    /// The certificates that the server's must lead to. With none, any is accepted.
    fn trusted(&self) -> Result<Vec<CertificateDer<'static>>, String> {
        match self.root.as_deref() {
            _ if self.mode < Mode::Require => Ok(Vec::new()),
            Some("system") => roots::of_system(),
            root => match root.map(PathBuf::from).or_else(|| usual_file("root.crt")) {
                Some(file) => roots::in_file(&file),
                None if self.mode == Mode::Require => Ok(Vec::new()),
                None => {
                    Err("verifying the server needs `sslrootcert`: a PEM file, or `system`"
                        .to_owned())
                }
            },
        }
    }
}

#[derive(Debug)]
struct Verifier {
    trusted: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        server: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.trusted.is_empty() {
            return Ok(ServerCertVerified::assertion());
        }
        let certificate = ParsedCertificate::try_from(server)?;
        match verify_server_cert_signed_by_trust_anchor(
            &certificate,
            &self.roots,
            intermediates,
            now,
            self.algorithms.all,
        ) {
            // A self-signed server certificate is often marked as an authority, which rustls refuses
            // with this error, after it has checked the dates.
            Err(rustls::Error::InvalidCertificate(rustls::CertificateError::Other(_)))
                if self.trusted.contains(server) => {}
            outcome => outcome?,
        }
        if self.checks_name {
            verify_server_name(&certificate, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
