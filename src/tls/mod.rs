//! Certificates and keys, for the listener and for connections to upstreams.
//!
//! `certificates` reads PEM files, and `Reloading` rebuilds a TLS config from them when they change.
//! `PrivateCa` verifies an upstream against a `ca_file`, and a `CertificateAuthority` signs for intercepted
//! hosts. Anything that cannot be set up is a `SetupError`.

mod authority;
pub mod certificates;
mod reloading;
pub mod verifier;

pub use authority::CertificateAuthority;
pub use certificates::{SetupError, crypto, read_identity};
pub use reloading::Reloading;

/// What the proxy offers its clients by ALPN, best first.
pub fn server_protocols() -> Vec<Vec<u8>> {
    vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()]
}
