//! Certificates and keys.

use std::path::PathBuf;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};

use crate::config::error::{ConfigError, Result};
use crate::config::source::node::Node;
use crate::policy::Setting;

impl Node {
    /// The path of a PEM file that holds at least one certificate.
    pub fn certificates(&self) -> Result<PathBuf> {
        let (path, pem) = self.file()?;
        match CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>() {
            Ok(certificates) if !certificates.is_empty() => Ok(path),
            _ => Err(self.invalid("is not a PEM file of certificates")),
        }
    }

    /// The path of a PEM file that holds a private key.
    pub fn private_key(&self) -> Result<PathBuf> {
        let (path, pem) = self.secret_file()?;
        let key = PrivateKeyDer::from_pem_slice(&pem);
        key.map(|_| path).map_err(|_| self.invalid("is not a PEM file with an unencrypted private key"))
    }

    pub fn server_name(&self) -> Result<String> {
        let name = self.text()?.to_ascii_lowercase();
        match ServerName::try_from(name.as_str()) {
            Ok(_) => Ok(name),
            Err(_) => Err(self.invalid("is not a host name or an IP address")),
        }
    }

    /// As `file`, where an error must not quote a key that was given in place of its path.
    pub fn secret_file(&self) -> Result<(PathBuf, Vec<u8>)> {
        if self.text()?.contains("-----BEGIN") {
            return Err(self.error("expected the path of a file, found the key itself"));
        }
        self.file()
    }

    pub fn file(&self) -> Result<(PathBuf, Vec<u8>)> {
        let path = self.path()?;
        let bytes =
            std::fs::read(&path).map_err(|error| self.invalid(format_args!("cannot be read: {error}")))?;
        Ok((path, bytes))
    }
}

/// Refuses a certificate without its key, and a key without its certificate.
pub fn check_pair(settings: &[Setting], cert: &str, key: &str) -> Result<()> {
    let find = |name| settings.iter().find(|setting| setting.key == name);
    let (given, missing) = match (find(cert), find(key)) {
        (Some(given), None) => (given, key),
        (None, Some(given)) => (given, cert),
        _ => return Ok(()),
    };
    Err(ConfigError::at(&given.source, format!("`{}` needs `{missing}` too", given.key)))
}
