//! Recordings on disk, as `docs/internals/recording-format.md` describes them.
//!
//! `format` reads and writes one file, `names` names files and folders, and `directory` loads and changes the whole.

pub mod directory;
pub mod format;
pub mod json_text;
pub mod names;
