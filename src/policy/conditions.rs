//! An [`ErrorWhen`] recognizes an error in the body of a successful response, often at a JSON [`Pointer`].

use serde_json::Value as Json;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ErrorWhen {
    Equals { pointer: Pointer, value: Json },
    Exists { pointer: Pointer, exists: bool },
    BodyContains(String),
}

/// The unescaped tokens of a JSON pointer (RFC 6901).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pointer(pub Vec<String>);

impl Pointer {
    /// `text` is empty, or starts with a slash.
    pub fn unescape(text: &str) -> Self {
        Self(text.split('/').skip(1).map(|token| token.replace("~1", "/").replace("~0", "~")).collect())
    }
}

impl ErrorWhen {
    /// A spelling that stays the same from version to version, for digests.
    pub fn canonical(&self) -> String {
        match self {
            Self::Equals { pointer, value } => serde_json::json!(["equals", pointer.0, value]),
            Self::Exists { pointer, exists } => serde_json::json!(["exists", pointer.0, exists]),
            Self::BodyContains(text) => serde_json::json!(["body_contains", text]),
        }
        .to_string()
    }
}
