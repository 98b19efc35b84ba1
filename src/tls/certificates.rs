//! PEM files, and what is built from them, kept in step with the disk. The listener uses these too.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, fs};

use parking_lot::Mutex;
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
        Err(_) => Err(SetupError(format!("{} holds a cut or malformed PEM section", path.display()))),
    }
}

/// A certificate chain and its private key, checked against each other.
pub fn read_identity(cert: &Path, key: &Path) -> Result<Arc<SingleCertAndKey>, SetupError> {
    let chain = read_certificates(cert)?;
    let secret = PrivateKeyDer::from_pem_slice(&read(key)?)
        .map_err(|_| SetupError(format!("{} holds no unencrypted PEM private key", key.display())))?;
    let (cert, key) = (cert.display(), key.display());
    match CertifiedKey::from_der(chain, secret, &crypto()) {
        Ok(identity) => Ok(Arc::new(identity.into())),
        Err(rustls::Error::InconsistentKeys(_)) => Err(SetupError(format!("{key} is not the key of {cert}"))),
        Err(error) => Err(SetupError(format!("cannot use {cert} with {key}: {error}"))),
    }
}

type Build<T> = Box<dyn Fn() -> Result<T, SetupError> + Send + Sync>;

/// A value that is built again when its files change. A failed build keeps the last good value, so a
/// rotation that is half written does no harm.
pub struct Reloading<T> {
    files: Vec<PathBuf>,
    build: Build<T>,
    state: Mutex<(Vec<Option<Stamp>>, T)>,
}

/// Inode, length and time of change. The inode tells when a link or a rename swapped the file.
type Stamp = (u64, u64, i64, i64);

impl<T: Clone> Reloading<T> {
    pub fn new(
        files: Vec<PathBuf>,
        build: impl Fn() -> Result<T, SetupError> + Send + Sync + 'static,
    ) -> Result<Self, SetupError> {
        let state = Mutex::new((stamps(&files), build()?));
        Ok(Self { files, build: Box::new(build), state })
    }

    /// Costs a `stat` a file, which is little beside the handshake that follows.
    pub fn current(&self) -> T {
        let now = stamps(&self.files);
        let (seen, value) = &mut *self.state.lock();
        if *seen != now {
            *seen = now;
            match (self.build)() {
                Ok(built) => {
                    tracing::info!(files = ?self.files, "read the changed certificates");
                    *value = built;
                }
                Err(error) => tracing::warn!("keeping the previous certificates: {error}"),
            }
        }
        value.clone()
    }
}

fn stamps(files: &[PathBuf]) -> Vec<Option<Stamp>> {
    let stamp = |file: fs::Metadata| (file.ino(), file.len(), file.ctime(), file.ctime_nsec());
    files.iter().map(|path| fs::metadata(path).ok().map(stamp)).collect()
}
