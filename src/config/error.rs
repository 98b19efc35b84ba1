//! [`ConfigError`] says what is wrong with a config and where. [`nearest`] suggests a word for a typo.

use std::fmt;

use crate::policy::Source;

pub(super) type Result<T, E = ConfigError> = std::result::Result<T, E>;

/// Why a configuration was refused, and the file and line, flag or variable at fault.
#[derive(Clone, Debug)]
pub struct ConfigError {
    source: Option<Source>,
    cause: String,
    /// Further errors of the same config.
    others: Vec<ConfigError>,
}

impl ConfigError {
    pub(crate) fn new(cause: impl Into<String>) -> Self {
        Self { source: None, cause: cause.into(), others: Vec::new() }
    }

    /// Adds those of `others` that it does not have yet, and puts all in the order of their lines.
    pub(super) fn and(self, others: Vec<Self>) -> Self {
        let mut all = self.into_list();
        for other in others.into_iter().flat_map(Self::into_list) {
            if !all.iter().any(|known| known.to_string() == other.to_string()) {
                all.push(other);
            }
        }
        all.sort_by_key(|error| match error.source {
            Some(Source::File { line, .. }) => line,
            _ => usize::MAX,
        });
        let first = all.remove(0);
        Self { others: all, ..first }
    }

    fn into_list(mut self) -> Vec<Self> {
        let mut all = std::mem::take(&mut self.others);
        all.insert(0, self);
        all
    }

    pub(crate) fn at(source: &Source, cause: impl Into<String>) -> Self {
        Self { source: Some(source.clone()), cause: cause.into(), others: Vec::new() }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.source {
            Some(source) => write!(f, "{source}: {}", self.cause)?,
            None => f.write_str(&self.cause)?,
        }
        self.others.iter().try_for_each(|other| write!(f, "\nerror: {other}"))
    }
}

impl std::error::Error for ConfigError {}

/// The three known words that are most like `word`, however little that is.
pub(super) fn nearest_few<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Vec<&'a str> {
    let mut known: Vec<&str> = known.into_iter().collect();
    known.sort_by(|a, b| strsim::jaro_winkler(word, b).total_cmp(&strsim::jaro_winkler(word, a)));
    known.truncate(3);
    known
}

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
