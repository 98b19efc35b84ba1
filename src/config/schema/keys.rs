//! A [`Key`] is one row in a table of config keys. A [`KeyReader`] fills in a struct by reading nodes through a table.
//!
//! A row holds a key's name, its [`Kind`] of value, its description, the code that reads it, and its default:
//!
//! ```text
//! PolicyKey::new("query_sort", Kind::Boolean, "Whether the order of query parameters is ignored.", |draft, node| {
//!     set(&mut draft.policy.query_sort, node.boolean()?)
//! })
//! .with_default("false"),
//! ```
//!
//! Variables, `--set`, `staleway check`, `staleway schema` and the hints for unknown keys all work from the tables.

use super::{policy_keys, process_keys, upstream_keys};
use crate::config::error::{ConfigError, Result, nearest, nearest_few};
use crate::config::source::node::{Node, Value};
use crate::policy::{Setting, Source};

/// The form of a key's value, as a user writes it.
#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Boolean,
    BooleanOrText,
    Integer,
    /// A number between 0 and 1.
    Fraction,
    Duration,
    Size,
    Text,
    /// Text that is never shown.
    Secret,
    /// One of these words.
    Choice(&'static [&'static str]),
    /// A list of plain values, or one such value.
    List,
    Table,
    /// A list of tables, or one table.
    Tables,
    /// A value of the inner kind, or `off`.
    OrOff(&'static Kind),
}

impl Kind {
    fn show(self, node: &Node) -> String {
        match self {
            Self::Duration => node.shown_duration(),
            Self::Secret => "***".into(),
            Self::OrOff(inner) => inner.show(node),
            _ => node.shown(),
        }
    }
}

/// Parses a node, and stores its value in a `T`.
type Apply<T> = fn(&mut T, &Node) -> Result<()>;

/// Whether a new and an old `T` differ in some setting.
type Differs<T> = fn(&T, &T) -> bool;

/// One config key, which sets part of a `T`.
pub struct Key<T> {
    pub name: &'static str,
    pub kind: Kind,
    /// One or two sentences for users.
    pub description: &'static str,
    /// As a user would write it.
    pub default: Option<&'static str>,
    pub(in crate::config) apply: Apply<T>,
    show: Option<fn(&Node) -> String>,
    is_additive: bool,
    /// The name to report, and the test for a change that a reload cannot apply.
    restart: Option<(&'static str, Differs<T>)>,
}

impl<T> Key<T> {
    pub const fn new(name: &'static str, kind: Kind, description: &'static str, apply: Apply<T>) -> Self {
        Self { name, kind, description, default: None, apply, show: None, is_additive: false, restart: None }
    }

    /// The default is parsed like a user's value.
    pub const fn with_default(self, default: &'static str) -> Self {
        Self { default: Some(default), ..self }
    }

    /// Replaces the way that the key's kind is shown. A value that may contain a secret needs this.
    pub const fn shown_by(self, show: fn(&Node) -> String) -> Self {
        Self { show: Some(show), ..self }
    }

    /// Each level of the config adds to the earlier ones, so every level's value is shown.
    pub const fn additive(self) -> Self {
        Self { is_additive: true, ..self }
    }

    /// Marks a process key that is read only at the start.
    pub const fn needs_restart(self, differs: Differs<T>) -> Self {
        let name = self.name;
        self.table_needs_restart(name, differs)
    }

    /// As `needs_restart`, for a whole table. It goes on the table's first key.
    pub const fn table_needs_restart(self, table: &'static str, differs: Differs<T>) -> Self {
        Self { restart: Some((table, differs)), ..self }
    }

    /// The name of this key or its table, if it changed in a way that needs a restart.
    pub fn restart_cause(&self, new: &T, old: &T) -> Option<&'static str> {
        let (name, differs) = self.restart?;
        if differs(new, old) { Some(name) } else { None }
    }

    fn shown(&self, node: &Node) -> String {
        match self.show {
            Some(show) => show(node),
            None => self.kind.show(node),
        }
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
        self.record(key.name, key.shown(node), &node.source);
        Ok(true)
    }

    /// Records a value that was computed from other keys or from the machine.
    pub fn record_computed(&mut self, name: &'static str, value: String) {
        let written = self.settings.iter().find(|setting| setting.key == name);
        let source = written.map_or(Source::Default, |setting| setting.source.clone());
        self.record(name, value, &source);
    }

    pub fn record(&mut self, name: &'static str, value: String, source: &Source) {
        let is_additive = self.keys.iter().any(|key| key.name == name && key.is_additive);
        self.settings.retain(|setting| is_additive || setting.key != name);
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
        format!("the nearest keys here are {}", nearest_few(&node.key, known).join(", "))
    };
    ConfigError::at(&node.source, format!("unknown key `{}`; {hint}", node.key.escape_debug()))
}
