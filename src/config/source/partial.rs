//! What the command line needs of a config without loading it.

use std::path::{Path, PathBuf};

use toml::de::DeTable;

use super::document;
use super::document::parse_value;
use super::node::Node;
use crate::config::error::Result;
use crate::config::schema::keys::names;
use crate::config::schema::{policy_keys, process_keys, upstream_keys};
use crate::config::{Address, Assignment};
use crate::policy::Source;

/// One value of a config, for a command that needs no more of it.
pub struct LoneValue(Node);

impl LoneValue {
    pub fn assigned(Assignment { key, value, source }: &Assignment) -> Result<Self> {
        parse_value(key, value, source, &|name| std::env::var(name).ok()).map(Self)
    }

    /// A process key, by its dotted name. The rest of the file may name variables and files that only the proxy has.
    #[expect(clippy::string_slice, reason = "the span is the parser's, in the same text")]
    pub fn in_file(key: &str, path: &Path) -> Result<Option<Self>> {
        let text = document::read(path)?;
        let environment = |name: &str| std::env::var(name).ok();
        let text = text.trim_start_matches('\u{feff}');
        let Ok(root) = DeTable::parse(text) else {
            // For its wording of the error.
            return document::parse(text, Some(path), &environment).map(|_| None);
        };
        let value = match key.split_once('.') {
            Some((table, name)) => root.get_ref().get(table).and_then(|table| table.get_ref().get(name)),
            None => root.get_ref().get(key),
        };
        let read = |span: std::ops::Range<usize>| {
            let line = 1 + text[..span.start].matches('\n').count();
            let source = Source::File { path: Some(path.into()), line };
            parse_value(key, &text[span], &source, &environment).map(Self)
        };
        value.map(|value| read(value.span())).transpose()
    }

    pub fn source(&self) -> &Source {
        &self.0.source
    }

    pub fn text(&self) -> Result<&str> {
        self.0.text()
    }

    pub fn path(&self) -> Result<PathBuf> {
        self.0.path()
    }

    pub fn address(&self) -> Result<Address> {
        self.0.address()
    }
}

/// Every key that `--set` takes without the name of an upstream.
pub fn settable_keys() -> impl Iterator<Item = &'static str> {
    names(process_keys::KEYS).chain(upstream_keys::own_names()).chain(names(policy_keys::KEYS))
}
