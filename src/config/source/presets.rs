//! The files of `config/presets`. Each is an upstream's table, in the keys that a user has too.

use super::document;
use super::node::{Node, Value};
use crate::config::error::Result;
use crate::policy::Source;

pub const ALL: [(&str, &str); 7] = [
    ("github", include_str!("../../../config/presets/github.toml")),
    ("slack", include_str!("../../../config/presets/slack.toml")),
    ("langfuse", include_str!("../../../config/presets/langfuse.toml")),
    ("openai", include_str!("../../../config/presets/openai.toml")),
    ("anthropic", include_str!("../../../config/presets/anthropic.toml")),
    ("graphql", include_str!("../../../config/presets/graphql.toml")),
    ("prometheus", include_str!("../../../config/presets/prometheus.toml")),
];

impl Node {
    pub fn preset_name(&self) -> Result<&'static str> {
        self.choice(&ALL.map(|(name, _)| (name, name)))
    }

    /// The table of the preset that this value names.
    pub fn preset(&self) -> Result<Node> {
        let (name, text) = self.choice(&ALL.map(|preset| (preset.0, preset)))?;
        let table = Node::new(name, &self.source, Value::Table(document::parse(text, None, &|_| None)?));
        Ok(table.credited(&|_| Source::Preset(name)))
    }
}
