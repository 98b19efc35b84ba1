//! The steps that a response takes after the cache.

pub mod body;
mod cache_status;
pub mod deliver;
pub mod finalize;
pub mod problem;
