//! [`ConfigError`] says what is wrong with a config and where. [`nearest`] suggests a word for a typo.

use std::fmt;

use crate::policy::Source;

pub(super) type Result<T, E = ConfigError> = std::result::Result<T, E>;

/// Why a configuration was refused, and the file and line, flag or variable at fault.
#[derive(Clone, Debug)]
pub struct ConfigError {
    source: Option<Source>,
    cause: String,
}

impl ConfigError {
    pub(crate) fn new(cause: impl Into<String>) -> Self {
        Self { source: None, cause: cause.into() }
    }

    pub(crate) fn at(source: &Source, cause: impl Into<String>) -> Self {
        Self { source: Some(source.clone()), cause: cause.into() }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.source {
            Some(source) => write!(f, "{source}: {}", self.cause),
            None => f.write_str(&self.cause),
        }
    }
}

impl std::error::Error for ConfigError {}

/// The known word that `word` most likely stands for, if any is close.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |word: &str| word.to_lowercase().replace('-', "_");
    let word = plain(word);
    let scored = known.into_iter().filter_map(|candidate| {
        let spelling = plain(candidate);
        let edits = strsim::damerau_levenshtein(&word, &spelling);
        let initials: String = spelling.split('_').filter_map(|part| part.chars().next()).collect();
        let abbreviated = word.len() >= 3 && (spelling.contains(&word) || initials == word);
        let mistyped = edits <= (spelling.len() / 3).max(1);
        if mistyped || abbreviated || word.starts_with(&spelling) {
            Some((!mistyped, edits, candidate))
        } else {
            None
        }
    });
    scored.min().map(|(_, _, candidate)| candidate)
}
