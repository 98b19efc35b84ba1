//! Parses TOML text into [`Node`]s.

use std::path::Path;

use toml::de::{DeTable, DeValue};

use super::expand::{Variables, expand};
use super::node::{Node, Value};
use crate::config::error::{ConfigError, Result};
use crate::policy::Source;

/// Reads UTF-8, or the UTF-16 that Windows PowerShell writes.
pub fn read(path: &Path) -> Result<String> {
    let refuse = |cause: String| ConfigError::new(format!("cannot read {}: {cause}", path.display()));
    let bytes = std::fs::read(path).map_err(|error| refuse(error.to_string()))?;
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok();
        match text {
            Some(text) if odd.is_empty() => Ok(text),
            _ => Err(refuse("it is broken UTF-16; save it as UTF-8".into())),
        }
    };
    match bytes.as_slice() {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => std::str::from_utf8(&bytes).map(str::to_owned).map_err(|error| {
            let line = line_at(&bytes, error.valid_up_to());
            ConfigError::at(
                &Source::File { path: Some(path.into()), line },
                "not UTF-8; save the file as UTF-8",
            )
        }),
    }
}

/// The entries of a whole file.
pub fn parse(text: &str, path: Option<&Path>, environment: Variables<'_>) -> Result<Vec<Node>> {
    let text = text.trim_start_matches('\u{feff}');
    let source = |offset| Source::File { path: path.map(Into::into), line: line_at(text.as_bytes(), offset) };
    // The parser's own rendering of an error quotes the line, which may hold a secret.
    let table = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line = text.lines().nth(line_at(text.as_bytes(), offset) - 1).unwrap_or_default();
        ConfigError::at(&source(offset), format!("invalid TOML: {}{}", error.message(), syntax_hint(line)))
    })?;
    Converter { source: &source, environment }.table(table.get_ref())
}

/// The value of a flag or variable: TOML if it opens as a list, table or quoted string, else plain text.
pub fn parse_value(key: &str, text: &str, source: &Source, environment: Variables<'_>) -> Result<Node> {
    let converter = Converter { source: &|_| source.clone(), environment };
    let text = text.trim();
    let ipv6 = text.parse::<std::net::SocketAddr>().is_ok();
    if ipv6 || !text.starts_with(['[', '{', '"', '\'']) {
        return converter.node(key, 0, &DeValue::String(text.into()));
    }
    let value = DeValue::parse(text)
        .map_err(|error| ConfigError::at(source, format!("invalid TOML value: {}", error.message())))?;
    converter.node(key, 0, value.get_ref())
}

fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

fn syntax_hint(line: &str) -> &'static str {
    let value = line.split_once('=').map(|(_, value)| value.trim_start());
    if line.trim_start().starts_with("```") {
        "; this line is a Markdown fence, so remove it and the closing one"
    } else if line.contains(['“', '”', '‘', '’']) {
        "; this line has curly quotes, and TOML needs straight ones"
    } else if line.contains('\u{a0}') {
        "; this line has a no-break space"
    } else if value.is_some_and(|value| {
        !value.is_empty() && !value.starts_with(['"', '\'', '[', '{']) && DeValue::parse(value).is_err()
    }) {
        "; text, durations and sizes go in quotes, as in ttl = \"5m\""
    } else {
        ""
    }
}

struct Converter<'a> {
    source: &'a dyn Fn(usize) -> Source,
    environment: Variables<'a>,
}

impl Converter<'_> {
    fn table(&self, table: &DeTable<'_>) -> Result<Vec<Node>> {
        let mut nodes = Vec::new();
        let mut errors: Option<ConfigError> = None;
        for (key, value) in table {
            match self.node(key.get_ref(), key.span().start, value.get_ref()) {
                Ok(node) => nodes.push(node),
                Err(error) => errors = Some(error.and(Vec::from_iter(errors))),
            }
        }
        errors.map_or(Ok(nodes), Err)
    }

    fn node(&self, key: &str, offset: usize, value: &DeValue<'_>) -> Result<Node> {
        let source = (self.source)(offset);
        let refuse = |cause: String| ConfigError::at(&source, format!("`{key}`: {cause}"));
        let value = match value {
            DeValue::String(text) => expand(text, self.environment).map_err(refuse)?,
            DeValue::Integer(number) => match i64::from_str_radix(number.as_str(), number.radix()) {
                Ok(number) => Value::literal(number.to_string()),
                Err(error) => return Err(refuse(error.to_string())),
            },
            DeValue::Float(number) => Value::literal(number.as_str()),
            DeValue::Boolean(truth) => Value::literal(truth.to_string()),
            DeValue::Datetime(time) => Value::literal(time.to_string()),
            DeValue::Array(items) => {
                let items = items.iter().map(|item| self.node(key, item.span().start, item.get_ref()));
                Value::List(items.collect::<Result<_>>()?)
            }
            DeValue::Table(table) => Value::Table(self.table(table)?),
        };
        Ok(Node::new(key, &source, value))
    }
}
