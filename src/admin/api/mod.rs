//! The routes under `/api/`, each a method of `Admin`.
//!
//! `auth` decides who may call them, `params` reads a request's fields, and `advice` words the reasons for not caching.

mod advice;
pub(super) mod auth;
mod entries;
mod entry;
mod explain;
pub(super) mod params;
mod purge;
mod recent;
mod routes;
mod stats;
mod warm;
