//! Tables of known keys, and reading nodes through them.

use super::{policy_keys, process_keys, upstream_keys};
use crate::config::error::{ConfigError, Result, nearest};
use crate::config::source::node::{Node, Value};
use crate::policy::{Setting, Source};

/// All that there is to know about one key of a `T`.
pub struct Key<T> {
    pub name: &'static str,
    /// As a user would write it.
    pub default: Option<&'static str>,
    apply: fn(&mut T, &Node) -> Result<()>,
    show: fn(&Node) -> String,
    /// Whether a level adds to the levels before it, instead of overriding them.
    adds: bool,
}

impl<T> Key<T> {
    pub const fn new(name: &'static str, apply: fn(&mut T, &Node) -> Result<()>) -> Self {
        Self { name, default: None, apply, show: Node::shown, adds: false }
    }

    pub const fn or(self, default: &'static str) -> Self {
        Self { default: Some(default), ..self }
    }

    pub const fn shown_by(self, show: fn(&Node) -> String) -> Self {
        Self { show, ..self }
    }

    pub const fn adding(self) -> Self {
        Self { adds: true, ..self }
    }
}

/// Stores a value that was read, to keep a key's row to one expression.
pub fn set<T>(field: &mut T, value: T) -> Result<()> {
    *field = value;
    Ok(())
}

/// A `T` that is being filled in, with a record of what was set.
#[derive(Clone)]
pub struct KeyReader<T: 'static> {
    keys: &'static [Key<T>],
    pub target: T,
    /// In the order of the table of keys.
    pub settings: Vec<Setting>,
}

impl<T> KeyReader<T> {
    pub fn with_defaults(keys: &'static [Key<T>], target: T) -> Result<Self> {
        let mut reader = Self { keys, target, settings: Vec::new() };
        for (name, default) in keys.iter().filter_map(|key| Some((key.name, key.default?))) {
            reader.read(&Node::new(name, &Source::Default, Value::literal(default)))?;
        }
        Ok(reader)
    }

    /// False if the node's key is not in this table.
    pub fn read(&mut self, node: &Node) -> Result<bool> {
        let Some(key) = self.keys.iter().find(|key| key.name == node.key) else { return Ok(false) };
        (key.apply)(&mut self.target, node)?;
        self.record(key.name, (key.show)(node), &node.source);
        Ok(true)
    }

    /// Notes the value that a key came to where no fixed default or written text gives it.
    pub fn settle(&mut self, name: &'static str, value: String) {
        let written = self.settings.iter().find(|setting| setting.key == name);
        let source = written.map_or(Source::Default, |setting| setting.source.clone());
        self.record(name, value, &source);
    }

    pub fn record(&mut self, name: &'static str, value: String, source: &Source) {
        let adds = self.keys.iter().any(|key| key.name == name && key.adds);
        self.settings.retain(|setting| adds || setting.key != name);
        self.settings.push(Setting { key: name, value, source: source.clone() });
        self.settings.sort_by_key(|setting| self.keys.iter().position(|key| key.name == setting.key));
    }
}

pub fn names<T>(keys: &'static [Key<T>]) -> impl Iterator<Item = &'static str> + Clone {
    keys.iter().map(|key| key.name)
}

/// The error for a key that is not among `known`: where it belongs, or else what it resembles.
pub fn unknown<'a>(node: &Node, known: impl Iterator<Item = &'a str>) -> ConfigError {
    let known: Vec<_> = known.collect();
    let leaf = node.key.rsplit('.').next().unwrap_or_default();
    let setting = names(process_keys::KEYS).find(|name| *name == leaf);
    let setting =
        setting.or_else(|| names(process_keys::KEYS).find(|name| name.ends_with(&format!(".{leaf}"))));
    let hint = if names(policy_keys::KEYS).any(|name| name == leaf) {
        "it belongs under [defaults], an upstream or a route".into()
    } else if names(upstream_keys::KEYS).any(|name| name == leaf) {
        "it belongs under [upstreams.NAME]".into()
    } else if let Some(name) = setting {
        match name.split_once('.') {
            Some((table, _)) => format!("it belongs under [{table}], as `{name}`"),
            None => "it belongs at the top of the file, before any [table]".into(),
        }
    } else if let Some(name) = nearest(&node.key, known.iter().copied()) {
        format!("did you mean `{name}`?")
    } else {
        format!("the keys here are {}", known.join(", "))
    };
    ConfigError::at(&node.source, format!("unknown key `{}`; {hint}", node.key.escape_debug()))
}
