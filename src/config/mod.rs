//! Builds a validated, immutable [`Config`] from a file, variables and flags, which together are the [`Inputs`].
//!
//! `source` merges them into one tree of nodes. `schema` reads that tree through its tables of keys, with the parsers
//! in `values`, into the plain structs of `policy`. `validate` checks keys against each other.
//!
//! To add a key, add a field to its struct and a row to one of `schema/*_keys.rs`; `schema/keys.rs` shows a row. A
//! test then fails until the manual lists the key. If the key changes what a cache key means, or how long an entry
//! is fresh, also add it to `schema/fingerprint.rs`.

mod dev;
mod error;
mod intercept;
mod load;
mod reload;
mod replay_settings;
mod schema;
mod settings;
mod source;
#[cfg(test)]
mod tests;
mod validate;
mod values;

pub use dev::{FlagValue, Mode, RECORDINGS};
pub use error::{ConfigError, nearest};
pub use load::Inputs;
pub use replay_settings::REDACTED;
pub use schema::json_schema::json_schema;
pub use settings::{AccessLogTo, AdminSettings, Config, DiskSettings, RefreshSettings, StoreSettings, Token};
pub use source::environment::Environment;
pub use source::overlay::{Assignment, Target};
pub use source::partial::{LoneValue, settable_keys};
pub use values::address::Address;
pub use values::redis::{RedisSettings, Topology};
pub use values::units::{flag_duration, flag_size};
