//! Parsers for each kind of value, such as a duration, an address or a URL.
//!
//! Each is a method of `Node`, so that an error names the key and where it was written.

pub mod address;
pub mod body_keys;
pub mod conditions;
pub mod credentials;
pub mod endpoint;
pub mod headers;
mod path_globs;
pub mod rate_limit;
pub mod redis;
pub mod template;
pub mod tls;
pub mod units;
pub mod warm;
