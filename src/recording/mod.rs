//! `staleway record` and `staleway replay`: test recordings that people can review.
//!
//! A [`RecordingService`] takes the cache's place behind the router. All connections share one [`Session`], which
//! has a `Player` under `replay`, a `Recorder` under `record`, and both under `replay --record-missing`.
//!
//! ```text
//! record:  capture, relay -> recorder -> redact -> plan (compare with the old recordings) -> writer -> files
//! replay:  capture -> redact -> matching -> a recorded response, or the nearest recording
//! ```
//!
//! `capture` holds an exchange as it was sent, secrets included, and only in memory or in files without a name.
//! `redact` turns it into the types of `model`, which hold no secret and are all that `files` can write.

mod capture;
mod files;
mod matching;
mod model;
mod plan;
mod player;
mod recorder;
mod redact;
mod relay;
mod service;
mod session;
mod writer;

pub use self::files::directory::SETTINGS_FILE;
pub use self::service::RecordingService;
pub use self::session::{Options, Purpose, Report, Session};
