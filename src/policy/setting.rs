//! A [`Setting`] is a config value for display, and its [`Source`] says where it was written.

use std::fmt::{self, Display};
use std::path::Path;
use std::sync::Arc;

/// A key's value as it may be shown, and where it came from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Setting {
    pub key: &'static str,
    pub value: String,
    pub source: Source,
}

/// Where a value was written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Default,
    File { path: Option<Arc<Path>>, line: usize },
    Variable(String),
    Flag(String),
    Preset(&'static str),
    Tier { name: String, at: Box<Source> },
}

impl Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Default => f.write_str("default"),
            Self::File { path: Some(path), line } => write!(f, "{}:{line}", path.display()),
            Self::File { path: None, line } => write!(f, "line {line}"),
            Self::Variable(name) | Self::Flag(name) => f.write_str(name),
            Self::Preset(name) => write!(f, "preset {name}"),
            Self::Tier { name, at } => write!(f, "{at} (tier {name})"),
        }
    }
}
