//! Where values come from: the file, variables, flags, presets and the environment.
//!
//! `document` parses TOML into a tree of [`node::Node`]s, with `expand` filling in `${NAME}`. `overlay` then writes
//! flags and variables over that tree. Every node remembers where it was written.

pub mod cgroup;
pub mod document;
pub mod environment;
pub mod expand;
pub mod node;
pub mod overlay;
pub mod partial;
pub mod presets;
