//! `error_when`: how to tell an error that was sent as a success.

use serde_json::Value as Json;

use crate::config::error::Result;
use crate::config::source::node::{Node, Value};
use crate::policy::{ErrorWhen, Pointer};

impl Node {
    pub fn conditions(&self) -> Result<Vec<ErrorWhen>> {
        self.items().iter().map(Self::condition).collect()
    }

    fn condition(&self) -> Result<ErrorWhen> {
        let malformed = || {
            self.error(
                "a condition is { json = \"/ok\", equals = false }, { json = \"/errors\", exists = true } \
                 or { body_contains = \"text\" }",
            )
        };
        self.table().map_err(|_| malformed())?;
        match self.fields(["json", "equals", "exists", "body_contains"])? {
            [Some(json), Some(value), None, None] => {
                Ok(ErrorWhen::Equals { pointer: json.pointer()?, value: value.json() })
            }
            [Some(json), None, Some(exists), None] => {
                Ok(ErrorWhen::Exists { pointer: json.pointer()?, exists: exists.boolean()? })
            }
            [None, None, None, Some(text)] => match (text.text()?, &text.value) {
                (trimmed, Value::Scalar { text, .. }) if !trimmed.is_empty() => {
                    Ok(ErrorWhen::BodyContains(text.clone()))
                }
                _ => Err(text.error("the text is empty, so every response would be an error")),
            },
            _ => Err(malformed()),
        }
    }

    pub fn pointer(&self) -> Result<Pointer> {
        let text = self.text()?;
        if !text.is_empty() && !text.starts_with('/') {
            return Err(self.invalid("is not a JSON pointer, which starts with a slash, as in /error/code"));
        }
        if text.split('~').skip(1).any(|rest| !rest.starts_with(['0', '1'])) {
            return Err(self.invalid("is not a JSON pointer: write ~0 for a tilde, and ~1 for a slash"));
        }
        Ok(Pointer::unescape(text))
    }

    fn json(&self) -> Json {
        match &self.value {
            Value::Scalar { text, quoted: true, .. } => text.as_str().into(),
            Value::Scalar { text, .. } => {
                text.trim_start_matches('+').parse().unwrap_or_else(|_| text.as_str().into())
            }
            Value::List(items) => items.iter().map(Self::json).collect(),
            Value::Table(entries) => entries.iter().map(|entry| (entry.key.clone(), entry.json())).collect(),
        }
    }
}
