//! The tree that file, variables and flags are merged into.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use crate::config::error::{ConfigError, Result, nearest};
use crate::policy::Source;

/// A value, with its key. The items of a list carry the list's key. Not `Debug`, since it holds secrets.
#[derive(Clone)]
pub struct Node {
    pub key: String,
    pub source: Source,
    pub value: Value,
}

#[derive(Clone)]
pub enum Value {
    /// Numbers and booleans are text too, so that they read the same from a file, a variable and a flag.
    /// `shown` has `${NAME}` where `text` has the variable's value.
    Scalar {
        text: String,
        shown: String,
        /// Tells `"1"` from `1`, for the keys that compare with JSON.
        quoted: bool,
    },
    List(Vec<Node>),
    Table(Vec<Node>),
}

impl Value {
    pub fn literal(text: impl Into<String>) -> Self {
        let text = text.into();
        Self::Scalar { shown: text.clone(), text, quoted: false }
    }
}

impl Node {
    pub fn new(key: &str, source: &Source, value: Value) -> Self {
        Self { key: key.into(), source: source.clone(), value }
    }

    /// A copy in which every value has the source that `credit` makes of its own.
    pub fn credited(&self, credit: &dyn Fn(&Source) -> Source) -> Self {
        let all = |nodes: &[Self]| nodes.iter().map(|node| node.credited(credit)).collect();
        let value = match &self.value {
            Value::List(items) => Value::List(all(items)),
            Value::Table(entries) => Value::Table(all(entries)),
            scalar => scalar.clone(),
        };
        Self::new(&self.key, &credit(&self.source), value)
    }

    pub fn error(&self, cause: impl Display) -> ConfigError {
        ConfigError::at(&self.source, format!("`{}`: {cause}", self.key.escape_debug()))
    }

    /// An error that quotes the value. `complaint` continues the sentence: "is not a size".
    pub fn invalid(&self, complaint: impl Display) -> ConfigError {
        self.error(format_args!("{:?} {complaint}", self.shown()))
    }

    /// The value as it was written, with no variable's content.
    pub fn shown(&self) -> String {
        match &self.value {
            Value::Scalar { shown, .. } => shown.trim().to_owned(),
            Value::List(items) => items.iter().map(Self::shown).collect::<Vec<_>>().join(", "),
            Value::Table(entries) => {
                let pairs: Vec<_> = entries.iter().map(|it| format!("{} = {}", it.key, it.shown())).collect();
                format!("{{ {} }}", pairs.join(", "))
            }
        }
    }

    pub fn text(&self) -> Result<&str> {
        match &self.value {
            Value::Scalar { text, .. } => Ok(text.trim()),
            Value::List(_) => Err(self.error("expected one value, found a list")),
            Value::Table(_) => Err(self.error("expected one value, found a table")),
        }
    }

    pub fn table(&self) -> Result<&[Node]> {
        match &self.value {
            Value::Table(entries) => Ok(entries),
            Value::List(_) => Err(self.error("expected a table, found a list; write [name], not [[name]]")),
            Value::Scalar { .. } => Err(self.error("expected a table of keys, found one value")),
        }
    }

    pub fn get(&self, key: &str) -> Option<&Node> {
        self.table().ok()?.iter().find(|entry| entry.key == key)
    }

    /// The entries of a small table that takes only these keys.
    pub fn fields<const N: usize>(&self, names: [&str; N]) -> Result<[Option<&Node>; N]> {
        if let Some(stray) = self.table()?.iter().find(|entry| !names.contains(&entry.key.as_str())) {
            let hint = match nearest(&stray.key, names) {
                Some(name) => format!("did you mean `{name}`?"),
                None => format!("the keys here are {}", names.join(", ")),
            };
            let cause = format!("unknown key `{}` in `{}`; {hint}", stray.key.escape_debug(), self.key);
            return Err(ConfigError::at(&stray.source, cause));
        }
        Ok(names.map(|name| self.get(name)))
    }

    /// A list's items. Any other value is a list of one.
    pub fn items(&self) -> &[Node] {
        match &self.value {
            Value::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    /// As `items`, for values that cannot hold a comma, so that `"a, b"` is two. A glob's `{a,b}` stays whole.
    pub fn words(&self) -> Result<Vec<Node>> {
        let mut words = Vec::new();
        for item in self.items() {
            let text = item.text()?;
            let expanded = item.shown() != text;
            let mut braces = 0;
            let parts = text.split(|c| {
                braces += i32::from(c == '{') - i32::from(c == '}');
                c == ',' && braces == 0
            });
            words.extend(parts.map(str::trim).filter(|part| !part.is_empty()).map(|part| {
                let shown = if expanded { item.shown() } else { part.to_owned() };
                Self::new(&item.key, &item.source, Value::Scalar { text: part.into(), shown, quoted: true })
            }));
        }
        Ok(words)
    }

    pub fn boolean(&self) -> Result<bool> {
        match self.text()?.to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err(self.invalid("is neither true nor false")),
        }
    }

    pub fn count(&self, min: usize, max: usize) -> Result<usize> {
        let count = self.text()?.parse().ok().filter(|count| (min..=max).contains(count));
        count.ok_or_else(|| self.invalid(format_args!("is not a whole number from {min} to {max}")))
    }

    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        let word = self.text()?.to_ascii_lowercase().replace(['_', ' '], "-");
        let chosen = choices.iter().find(|(name, _)| *name == word);
        chosen.map(|(_, value)| *value).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
            let hint = nearest(&word, names.clone()).map(|name| format!("; did you mean `{name}`?"));
            self.invalid(format_args!("is not one of {}{}", names.join(", "), hint.unwrap_or_default()))
        })
    }

    /// A relative path in a file is relative to that file.
    pub fn path(&self) -> Result<PathBuf> {
        let text = self.text()?;
        if text.is_empty() {
            return Err(self.error("the path is empty"));
        }
        let directory = match &self.source {
            Source::File { path: Some(file), .. } => file.parent(),
            _ => None,
        };
        Ok(directory.unwrap_or(Path::new("")).join(text))
    }
}
