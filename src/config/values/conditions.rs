//! `error_when`, `denied_when` and `fallback_when`: conditions on a response.

use http::{HeaderName, StatusCode};
use serde_json::Value as Json;

use crate::config::error::{ConfigError, Result};
use crate::config::schema::fingerprint;
use crate::config::source::node::{Node, Value};
use crate::policy::{BodyTest, ErrorWhen, Pointer, Source};

const PARTS: [&str; 10] = [
    "json",
    "equals",
    "exists",
    "one_of",
    "body_contains",
    "status",
    "header",
    "contains",
    "pause",
    "outage",
];

impl Node {
    /// `error_when`, whose conditions may have every part.
    pub fn error_conditions(&self) -> Result<Vec<ErrorWhen>> {
        self.conditions_without(&[])
    }

    pub fn denial_conditions(&self) -> Result<Vec<ErrorWhen>> {
        self.conditions_without(&["pause", "outage"])
    }

    /// Conditions on a JSON value, which has no head.
    pub fn conditions(&self) -> Result<Vec<ErrorWhen>> {
        self.conditions_without(&["pause", "outage", "status", "header"])
    }

    fn conditions_without(&self, refused: &[&str]) -> Result<Vec<ErrorWhen>> {
        let mut conditions = Vec::new();
        for item in self.items() {
            if let Some(part) = refused.iter().find_map(|name| item.get(name)) {
                return Err(part.error(format!("a condition in `{}` cannot have this", self.key)));
            }
            conditions.extend(item.condition()?);
        }
        Ok(conditions)
    }

    /// One condition for each value of `one_of`, and else one.
    fn condition(&self) -> Result<Vec<ErrorWhen>> {
        self.table().map_err(|_| self.malformed_condition())?;
        let [json, equals, exists, one_of, text, status, header, contains, pause, outage] =
            self.fields(PARTS)?;
        let header = match (header, contains) {
            (Some(name), Some(text)) => {
                let parsed = name.text()?.parse::<HeaderName>();
                let name = parsed.map_err(|_| name.invalid("is not a header's name"))?;
                Some((name, text.search_text()?.to_ascii_lowercase()))
            }
            (None, None) => None,
            _ => return Err(self.error("`header` and `contains` need each other")),
        };
        let shared = ErrorWhen {
            status: status.map(Self::condition_status).transpose()?,
            header,
            body: Vec::from_iter(text.map(Self::search_text).transpose()?.map(BodyTest::Contains)),
            pause: pause.map(Self::duration).transpose()?,
            is_outage: outage.map_or(Ok(true), Self::boolean)?,
            is_keyed: true,
        };
        if let Some(pause) = pause
            && !shared.is_outage
        {
            return Err(pause.error("contradicts `outage = false`"));
        }
        let json_tests = match (json.map(Self::pointer).transpose()?, equals, exists, one_of) {
            (Some(pointer), Some(value), None, None) => {
                vec![Some(BodyTest::Equals { pointer, value: value.json() })]
            }
            (Some(pointer), None, Some(exists), None) => {
                vec![Some(BodyTest::Exists { pointer, exists: exists.boolean()? })]
            }
            (Some(pointer), None, None, Some(values)) if !values.items().is_empty() => {
                let equals =
                    |value: &Self| Some(BodyTest::Equals { pointer: pointer.clone(), value: value.json() });
                values.items().iter().map(equals).collect()
            }
            (None, None, None, None) if text.or(status).or(contains).is_some() => vec![None],
            _ => return Err(self.malformed_condition()),
        };
        let with_test = |test| {
            let mut condition = shared.clone();
            condition.body.extend(test);
            if matches!(self.source, Source::Preset(_)) {
                condition.is_keyed = fingerprint::is_keyed_in_presets(&condition.canonical());
            }
            condition
        };
        Ok(json_tests.into_iter().map(with_test).collect())
    }

    fn malformed_condition(&self) -> ConfigError {
        self.error(
            "a condition is { json = \"/ok\", equals = false }, { json = \"/errors\", exists = true }, \
             { body_contains = \"text\" }, { status = 403 } or { header = \"server\", contains = \"text\" }, \
             or several of those in one table",
        )
    }

    /// A 206 and a 304 have no whole body of their own to test.
    fn condition_status(&self) -> Result<StatusCode> {
        let status = self.text()?.parse::<StatusCode>().ok();
        let status = status.filter(|status| matches!(status.as_u16(), 200..=205 | 207..=303 | 305..=599));
        status.ok_or_else(|| self.invalid("is not a status from 200 to 599, other than 206 and 304"))
    }

    /// A text to look for, with the white space around it.
    fn search_text(&self) -> Result<String> {
        match (self.text()?, &self.value) {
            (trimmed, Value::Scalar { text, .. }) if !trimmed.is_empty() => Ok(text.clone()),
            _ => Err(self.error("the text is empty, so every response would be an error")),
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
