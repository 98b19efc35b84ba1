//! An [`ErrorWhen`] recognizes an error that its status alone does not show. It tests the status, a header and the
//! body, the last by a [`BodyTest`], often at a JSON [`Pointer`].

use std::time::Duration;

use http::{HeaderMap, HeaderName, StatusCode};
use serde_json::{Value as Json, json};

/// A condition, which a response meets if all its parts hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ErrorWhen {
    /// `None` is any 2xx.
    pub status: Option<StatusCode>,
    /// A header, and a text in lower case that its value contains.
    pub header: Option<(HeaderName, String)>,
    pub body: Vec<BodyTest>,
    /// Stands in for a missing `Retry-After`.
    pub pause: Option<Duration>,
    /// False for a response that is no failure of the upstream, and only must not be stored.
    pub is_outage: bool,
    /// Whether it enters the cache key. One that was added to a preset does not, so that stored entries keep theirs.
    pub is_keyed: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum BodyTest {
    Equals { pointer: Pointer, value: Json },
    Exists { pointer: Pointer, exists: bool },
    Contains(String),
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
    /// Whether its status and its header hold for a response.
    pub fn fits_head(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        let fits_status = match self.status {
            Some(wanted) => status == wanted,
            None => status.is_success() && status != StatusCode::PARTIAL_CONTENT,
        };
        fits_status
            && self.header.as_ref().is_none_or(|(name, text)| {
                let mut values =
                    headers.get_all(name).iter().map(|value| value.as_bytes().to_ascii_lowercase());
                values.any(|value| memchr::memmem::find(&value, text.as_bytes()).is_some())
            })
    }

    /// A spelling of its tests that stays the same from version to version, for digests.
    pub fn canonical(&self) -> String {
        let mut parts = String::new();
        if let Some(status) = self.status {
            parts += &json!(["status", status.as_u16()]).to_string();
        }
        if let Some((name, text)) = &self.header {
            parts += &json!(["header", name.as_str(), text]).to_string();
        }
        for test in &self.body {
            let test = match test {
                BodyTest::Equals { pointer, value } => json!(["equals", pointer.0, value]),
                BodyTest::Exists { pointer, exists } => json!(["exists", pointer.0, exists]),
                BodyTest::Contains(text) => json!(["body_contains", text]),
            };
            parts += &test.to_string();
        }
        parts
    }
}
