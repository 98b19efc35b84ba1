//! Lists: pagination, and updating a cached list after a write.
//!
//! `pages` finds and sets page cursors. [`collections::ListChange`] says what a write does to a list, and `splice`
//! applies that to the list's JSON text.

pub mod collections;
pub mod github;
pub mod pages;
mod splice;
