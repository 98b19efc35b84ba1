//! The steps that a request takes before the cache.

pub mod classify;
pub mod forwarding;
pub mod header_flags;
pub mod validate;
