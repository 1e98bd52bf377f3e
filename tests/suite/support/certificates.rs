//! Certificates for servers on loopback.

use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};

/// Writes `ca.crt`, an unrelated `other.crt`, and `server.crt` with `server.key`, for `localhost`.
pub fn write(folder: &Path) {
    let authority = |name: &str| {
        let mut params = CertificateParams::new(["localhost".to_owned()]).unwrap();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let key = KeyPair::generate().unwrap();
        save(folder, name, &params.self_signed(&key).unwrap(), &key);
        Issuer::new(params, key)
    };
    let issuer = authority("ca");
    let key = KeyPair::generate().unwrap();
    authority("other");
    save(
        folder,
        "server",
        &CertificateParams::new(["localhost".to_owned()])
            .unwrap()
            .signed_by(&key, &issuer)
            .unwrap(),
        &key,
    );
}

fn save(folder: &Path, name: &str, certificate: &rcgen::Certificate, key: &KeyPair) {
    std::fs::write(folder.join(format!("{name}.crt")), certificate.pem()).unwrap();
    let key_file = folder.join(format!("{name}.key"));
    std::fs::write(&key_file, key.serialize_pem()).unwrap();
    #[cfg(unix)]
    std::fs::set_permissions(key_file, std::os::unix::fs::PermissionsExt::from_mode(0o600))
        .unwrap();
}
