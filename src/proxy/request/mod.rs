//! The steps that a request takes before the cache.
//!
//! `header_flags` scans the headers once, `validate` rejects malformed requests, `forwarding` rewrites the headers
//! for the upstream, and `classify` decides how the cache treats the request.

pub mod absolute_form;
pub mod classify;
pub mod extensions;
pub mod forwarding;
pub mod header_flags;
pub mod validate;
