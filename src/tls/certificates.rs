//! Reads certificates and private keys from PEM files. A `SetupError` names the file and what is wrong with
//! it, but never quotes it.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, fs};

use base64::prelude::{BASE64_STANDARD, Engine};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

/// Why connections cannot be set up as configured.
#[derive(Debug)]
pub struct SetupError(pub String);

impl fmt::Display for SetupError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for SetupError {}

impl From<rustls::Error> for SetupError {
    fn from(error: rustls::Error) -> Self {
        Self(format!("cannot set up TLS: {error}"))
    }
}

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but is quick to build and to start")]
pub fn crypto() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn read(path: &Path) -> Result<Vec<u8>, SetupError> {
    fs::read(path).map_err(|error| SetupError(format!("cannot read {}: {error}", path.display())))
}

/// PEM errors are not passed on: they quote the file, which may hold a key.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, SetupError> {
    match CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        Ok(_) => Err(SetupError(format!("{} holds no PEM certificate", path.display()))),
        Err(_) => Err(SetupError(format!("{} holds a truncated or malformed PEM section", path.display()))),
    }
}

pub fn to_pem(certificate: &CertificateDer<'_>) -> String {
    // 48 bytes make a line of 64 characters (RFC 7468, 2).
    let lines: Vec<_> = certificate.chunks(48).map(|chunk| BASE64_STANDARD.encode(chunk)).collect();
    format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines.join("\n"))
}

/// A certificate chain and its private key, checked against each other.
pub fn read_identity(cert: &Path, key: &Path) -> Result<Arc<SingleCertAndKey>, SetupError> {
    let chain = read_certificates(cert)?;
    let secret = PrivateKeyDer::from_pem_slice(&read(key)?)
        .map_err(|_| SetupError(format!("{} holds no unencrypted PEM private key", key.display())))?;
    let cert = cert.display();
    let key = key.display();
    match CertifiedKey::from_der(chain, secret, &crypto()) {
        Ok(identity) => Ok(Arc::new(identity.into())),
        Err(rustls::Error::InconsistentKeys(_)) => Err(SetupError(format!("{key} is not the key of {cert}"))),
        Err(error) => Err(SetupError(format!("cannot use {cert} with {key}: {error}"))),
    }
}
