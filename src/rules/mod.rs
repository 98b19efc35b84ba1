//! Every caching decision, as pure functions. They do no I/O, and the caller passes in the time.
//!
//! `request_kind` tells reads from writes. For a read, `key` finds the stored response and `freshness` decides whether to
//! use it; `revalidation` and `errors` handle the upstream's answer. For a write, `invalidation` and `lists` say which
//! entries change.

pub mod app_token;
pub mod body_errors;
pub mod body_urls;
pub mod dev_mode;
pub mod errors;
pub mod freshness;
pub mod graphql;
pub mod invalidation;
pub mod json;
pub mod jsonrpc;
pub mod jwt;
pub mod key;
pub mod links;
pub mod lists;
pub mod path_pattern;
pub mod quota;
pub mod request_kind;
pub mod revalidation;
pub mod stored_head;
pub mod tags;
