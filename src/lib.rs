//! An HTTP caching reverse proxy: nobody waits for a slow API twice, and nobody sees its outages.
//!
//! The library offers what it takes to load a [`Config`], and to start and stop a [`Proxy`].

// Peers choose most of what is parsed here, and must not be able to choose a panic.
#![cfg_attr(not(test), deny(clippy::expect_used, clippy::indexing_slicing, clippy::string_slice))]
#![cfg_attr(not(test), deny(clippy::panic, clippy::unreachable))]

mod admin;
mod app;
mod cache;
mod cli;
mod config;
mod http;
mod model;
mod policy;
mod proxy;
mod recording;
mod rules;
mod run;
mod server;
mod store;
mod telemetry;
#[cfg(feature = "unstable")]
pub mod test_support;
mod tls;
mod upstream;

pub use app::{Proxy, StartError};
#[doc(hidden)]
pub use cli::run_command_line;
pub use config::{Config, ConfigError};
