//! Certificates and keys, for the listener and for connections to upstreams.
//!
//! `certificates` reads PEM files, and `Reloading` rebuilds a TLS config from them when they change.
//! `PrivateCa` verifies an upstream against a `ca_file`. Anything that cannot be set up is a `SetupError`.

pub mod certificates;
mod reloading;
pub mod verifier;

pub use certificates::{SetupError, crypto, read_identity};
pub use reloading::Reloading;
