//! From file, variables and flags to a validated, immutable route table.
//!
//! `document` parses the file into a tree of nodes that know where they were written, and `overlay` writes
//! variables and flags over it. The tree is then read through three tables of keys: `settings_keys`,
//! `upstream_keys` and `policy_keys`. A new key is a field, a row in one of those, and a row in
//! `docs/configuration.md`. One that changes what a cache key means also goes into `digest`.
//! `routes` stacks the levels of a policy: defaults, `presets`, `tiers`, the upstream and the route.

mod address;
mod builtin;
mod cgroup;
mod conditions;
mod contradictions;
mod dev;
mod digest;
mod document;
mod error;
mod excerpt;
mod expand;
mod globs;
mod habitat;
mod headers;
mod identity;
mod keys;
mod lists;
mod load;
mod location;
mod node;
mod overlay;
mod pacing;
mod policy_keys;
mod presets;
mod redis;
mod reload;
mod routes;
mod settings;
mod settings_keys;
mod template;
#[cfg(test)]
mod tests;
mod tiers;
mod units;
mod upstream_keys;
mod warnings;

pub use address::Address;
pub use dev::{FlagValue, Mode, RECORDINGS};
pub use error::{ConfigError, nearest};
pub use excerpt::{AdminValue, settable_keys};
pub use habitat::Environment;
pub use load::Inputs;
pub use overlay::{Assignment, Target};
pub use redis::{RedisSettings, Topology};
pub use settings::{AccessLogTo, AdminSettings, Config, DiskSettings, RefreshSettings, StoreSettings, Token};
pub use units::{flag_duration, flag_size};
