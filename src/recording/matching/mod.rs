//! Finds the recording that answers a request.
//!
//! A request is taken apart into `fields`, and those are reduced to a `Pattern`: digests of what must be equal, and
//! the `variables` that may differ. A test's `Index` finds recordings by digest. `Aliases` remember which recorded
//! secret or generated value each of this run's stands for. `nearest` explains a miss.

pub mod aliases;
pub mod fields;
pub mod index;
pub mod nearest;
pub mod pattern;
pub mod variables;
