//! Checks across several keys: `conflicts` rejects a config, and `warnings` points out likely mistakes.

pub mod all_errors;
pub mod conflicts;
pub mod credentials;
pub mod route_overlap;
pub mod warnings;
