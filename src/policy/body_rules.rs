//! [`BodyRules`] say which parts of a request's body enter its cache key.

use super::Pointer;

/// A field name is held as a pointer with one token. A token `*` stands for any one name or index.
#[derive(Clone, Debug, Default)]
pub struct BodyRules {
    pub sort: bool,
    pub ignore: Vec<Pointer>,
    pub only: Option<Vec<Pointer>>,
}

impl BodyRules {
    /// Whether bodies are keyed by their fields, and not by their bytes.
    pub fn is_active(&self) -> bool {
        self.sort || !self.ignore.is_empty() || self.only.is_some()
    }
}
