//! Certificates and keys, for the listener and for connections to upstreams.

pub mod certificates;
pub mod verifier;

pub use certificates::{Reloading, SetupError, crypto, read_identity};
