//! Whether a response is stored, and for how long it may be used.
//!
//! [`storability::StorabilityCheck`] turns a response into a `Freshness` once, with the help of `age` and `lifetime`.
//! [`reuse::decide`] compares that with the time on each request. `adaptive_ttl` and `refresh_ahead` tune the schedule.

pub mod adaptive_ttl;
pub mod age;
pub mod dev_lifetimes;
#[cfg(test)]
mod library_tests;
mod lifetime;
pub mod refresh_ahead;
pub mod reuse;
pub mod storability;
pub mod suggested_ttl;
