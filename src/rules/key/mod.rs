//! Which stored response belongs to a request.
//!
//! [`cache_key::RequestView`] computes the cache key, with the parameters that `query` selects and the digest of a
//! [`parsed_body::ParsedBody`]. [`vary::VaryMatcher`] picks among the variants under that key. `key_diff` explains
//! why two requests have different keys. `secrets` says which parameters are never shown, and `expiry` when
//! a credential ends.

pub mod body;
pub mod cache_key;
pub mod expiry;
pub mod key_diff;
mod negotiation;
pub mod parsed_body;
pub mod query;
mod rounding;
pub mod secrets;
pub mod vary;
