//! Which stored response belongs to a request.
//!
//! [`cache_key::RequestView`] computes the cache key, with the parameters that `query` selects. [`vary::VaryMatcher`]
//! picks among the variants under that key. `key_diff` explains why two requests have different keys.
//! `secrets` says which parameters are never shown.

#[cfg_attr(not(test), allow(dead_code))]
pub mod body;
pub mod cache_key;
pub mod key_diff;
pub mod query;
pub mod secrets;
pub mod vary;
