//! The routes under `/api/`.

mod advice;
pub(super) mod auth;
mod entries;
mod explain;
pub(super) mod params;
mod purge;
pub(super) mod stats;
mod warm;
