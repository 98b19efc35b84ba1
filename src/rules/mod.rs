//! Every caching decision, as pure functions that are handed the time.

pub mod adaptive_ttl;
pub mod age;
pub mod body_errors;
pub mod cache_key;
pub mod collections;
pub mod dev_mode;
pub mod errors;
pub mod graphql;
pub mod invalidation;
mod json;
pub mod key_diff;
mod lifetime;
pub mod links;
pub mod pages;
pub mod query;
pub mod refresh_ahead;
pub mod request_kind;
pub mod reuse;
pub mod revalidation;
mod splice;
pub mod storability;
pub mod stored_head;
pub mod tags;
pub mod vary;
