//! Checks across several keys: `conflicts` rejects a config, and `warnings` points out likely mistakes.

pub mod all_errors;
pub mod conflicts;
pub mod credentials;
mod no_effect;
pub mod route_overlap;
pub mod warnings;
