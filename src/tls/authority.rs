//! The [`CertificateAuthority`] that signs the certificates of intercepted hosts. It lives in memory for one wrapped
//! command, or in a directory for a proxy that keeps running.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose, SerialNumber,
};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, UnixTime};
use rustls::{RootCertStore, ServerConfig};
use time::OffsetDateTime;
use tokio_rustls::TlsAcceptor;

use super::certificates::{SetupError, crypto, read_certificates};

const CERTIFICATE_FILE: &str = "ca.pem";
const KEY_FILE: &str = "ca-key.pem";
const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const CA_DAYS: u32 = 3650;
/// Apple's verifier refuses a server's certificate that lasts longer than 825 days.
const LEAF_DAYS: u32 = 365;
const MAX_LEAVES: u64 = 256;

pub struct CertificateAuthority {
    issuer: Issuer<'static, KeyPair>,
    certificate: CertificateDer<'static>,
    /// The key of every leaf. It is never written.
    leaf_key: KeyPair,
    leaves: Cache<String, TlsAcceptor>,
}

impl From<rcgen::Error> for SetupError {
    fn from(error: rcgen::Error) -> Self {
        Self(format!("cannot make a certificate: {error}"))
    }
}

/// `staleway/ca` in the user's data directory.
fn default_directory() -> Option<PathBuf> {
    let named = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let usual = if cfg!(target_os = "macos") { "Library/Application Support" } else { ".local/share" };
    Some(named.or_else(|| Some(std::env::home_dir()?.join(usual)))?.join("staleway/ca"))
}

impl CertificateAuthority {
    /// A new CA, whose key stays in memory.
    pub fn generate() -> Result<Self, SetupError> {
        let key = KeyPair::generate()?;
        let certificate = ca_parameters(&key).self_signed(&key)?;
        Self::new(key, certificate.into())
    }

    /// The CA in `directory`, or else in the default one. It is made there on first use.
    pub fn open(directory: Option<&Path>) -> Result<Self, SetupError> {
        let Some(directory) = directory.map(PathBuf::from).or_else(default_directory) else {
            return Err(SetupError(
                "there is no home directory to keep the CA in; set `intercept_ca`".into(),
            ));
        };
        let failed = |error| SetupError(format!("cannot keep the CA in {}: {error}", directory.display()));
        DirBuilder::new().recursive(true).mode(0o700).create(&directory).map_err(failed)?;
        // Two first uses at once must end up with one CA.
        let lock = File::open(&directory).map_err(failed)?;
        lock.lock().map_err(failed)?;
        if directory.join(CERTIFICATE_FILE).try_exists().map_err(failed)? {
            return Self::read(&directory);
        }
        // A first use that was interrupted has left only the key.
        let key = if directory.join(KEY_FILE).exists() {
            read_key(&directory.join(KEY_FILE))?
        } else {
            let key = KeyPair::generate()?;
            write_whole(&directory, KEY_FILE, &key.serialize_pem(), 0o600).map_err(failed)?;
            key
        };
        let certificate = ca_parameters(&key).self_signed(&key)?;
        write_whole(&directory, CERTIFICATE_FILE, &certificate.pem(), 0o644).map_err(failed)?;
        Self::new(key, certificate.into())
    }

    fn read(directory: &Path) -> Result<Self, SetupError> {
        let certificate = read_certificates(&directory.join(CERTIFICATE_FILE))?.swap_remove(0);
        let authority = Self::new(read_key(&directory.join(KEY_FILE))?, certificate)?;
        if authority.verify_own_leaf().is_err() {
            return Err(SetupError(format!(
                "{CERTIFICATE_FILE} and {KEY_FILE} in {} are not a pair that Staleway made; \
                 delete both to get a new CA, or set `intercept_ca` to another directory",
                directory.display()
            )));
        }
        Ok(authority)
    }

    fn new(key: KeyPair, certificate: CertificateDer<'static>) -> Result<Self, SetupError> {
        Ok(Self {
            issuer: Issuer::new(ca_parameters(&key), key),
            certificate,
            leaf_key: KeyPair::generate()?,
            leaves: Cache::builder().max_capacity(MAX_LEAVES).time_to_live(DAY).build(),
        })
    }

    pub fn certificate(&self) -> &CertificateDer<'static> {
        &self.certificate
    }

    /// Accepts TLS connections as `host`, a DNS name or an IP address.
    pub fn acceptor(&self, host: &str) -> Result<TlsAcceptor, SetupError> {
        if let Some(acceptor) = self.leaves.get(host) {
            return Ok(acceptor);
        }
        let key = PrivatePkcs8KeyDer::from(self.leaf_key.serialize_der());
        let mut config = ServerConfig::builder_with_provider(crypto())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(vec![self.sign(host)?], key.into())?;
        config.alpn_protocols = super::server_protocols();
        let acceptor = TlsAcceptor::from(Arc::new(config));
        self.leaves.insert(host.into(), acceptor.clone());
        Ok(acceptor)
    }

    /// Strict verifiers, such as Python 3.13's, want the key usages and both key identifiers.
    fn sign(&self, host: &str) -> Result<CertificateDer<'static>, SetupError> {
        let mut leaf = CertificateParams::new([host.to_owned()])?;
        set_name_and_lifetime(&mut leaf, "Intercepted by Staleway", LEAF_DAYS);
        leaf.is_ca = IsCa::ExplicitNoCa;
        leaf.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        leaf.use_authority_key_identifier_extension = true;
        // The default follows from the key, and Firefox refuses two certificates with one serial number.
        leaf.serial_number = Some(SerialNumber::from(fastrand::u64(1..)));
        Ok(leaf.signed_by(&self.leaf_key, &self.issuer)?.into())
    }

    /// Whether a client that trusts our certificate would accept what we sign.
    fn verify_own_leaf(&self) -> Result<(), SetupError> {
        let mut roots = RootCertStore::empty();
        roots.add(self.certificate.clone())?;
        let leaf = self.sign("localhost")?;
        let algorithms = crypto().signature_verification_algorithms.all;
        let parsed = (&leaf).try_into()?;
        Ok(verify_server_cert_signed_by_trust_anchor(&parsed, &roots, &[], UnixTime::now(), algorithms)?)
    }
}

/// The name follows from the key, so that it need not be parsed from the certificate, and two CAs never share one.
fn ca_parameters(key: &KeyPair) -> CertificateParams {
    let name = format!("Staleway CA {:.16}", blake3::hash(key.public_key_raw()).to_hex());
    let mut ca = CertificateParams::default();
    set_name_and_lifetime(&mut ca, &name, CA_DAYS);
    ca.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    ca.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    ca
}

/// It starts a day early, for clients whose clock is behind.
fn set_name_and_lifetime(certificate: &mut CertificateParams, name: &str, days: u32) {
    certificate.distinguished_name = DistinguishedName::new();
    certificate.distinguished_name.push(DnType::CommonName, name);
    certificate.not_before = OffsetDateTime::now_utc() - DAY;
    certificate.not_after = certificate.not_before + DAY * days;
}

fn read_key(path: &Path) -> Result<KeyPair, SetupError> {
    let shown = path.display();
    let text =
        fs::read_to_string(path).map_err(|error| SetupError(format!("cannot read {shown}: {error}")))?;
    KeyPair::from_pem(&text).map_err(|_| SetupError(format!("{shown} holds no unencrypted PEM private key")))
}

/// The file appears whole or not at all, and is private to the user until it has its `mode`.
fn write_whole(directory: &Path, name: &str, text: &str, mode: u32) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(directory)?;
    file.write_all(text.as_bytes())?;
    file.as_file().set_permissions(Permissions::from_mode(mode))?;
    file.as_file().sync_all()?;
    file.persist(directory.join(name))?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leaves_are_cached_within_a_bound() {
        let authority = CertificateAuthority::generate().unwrap();
        let config = |host: &str| Arc::clone(authority.acceptor(host).unwrap().config());
        assert!(Arc::ptr_eq(&config("a.test"), &config("a.test")));
        for number in 0..MAX_LEAVES + 20 {
            config(&format!("{number}.test"));
        }
        authority.leaves.run_pending_tasks();
        assert_eq!(authority.leaves.entry_count(), MAX_LEAVES);
    }
}
