//! The known keys, and how they become a `Config`, its upstreams and their policies.
//!
//! Each `*_keys` file but `credential_keys` is a table of [`keys::Key`]s, and a [`keys::KeyReader`] applies nodes through
//! one table. `routes` orders the levels of a policy, and `layers` applies them:
//! defaults, preset, tier, upstream and route. `fingerprint` then digests the result.

pub mod builtin;
pub mod collection_keys;
pub mod credential_keys;
pub mod fingerprint;
pub mod json_schema;
pub mod keys;
pub mod layers;
pub mod policy_keys;
pub mod policy_tiers;
pub mod process_keys;
pub mod route_keys;
pub mod routes;
pub mod upstream_keys;
