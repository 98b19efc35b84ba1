//! [`ReplaySettings`] are the part of a config that `staleway record` saves for `staleway replay`: the upstreams, and
//! the keys that routing, matching and redaction depend on. They hold no secret, and need no variable or file.

use toml::{Table, Value as Toml};

use super::Config;
use super::error::Result;
use super::source::expand::expand;
use super::source::node::{Node, Value};

/// Stands for the value of a configured header, and for a secret in a URL.
pub const REDACTED: &str = "redacted";
/// A path segment from a variable is taken for a secret from this length on.
const MIN_SECRET_SEGMENT: usize = 12;
const HEADING: &str =
    "# Written by `staleway record`. `staleway replay` reads it in place of a config file.\n\n";

/// The keys that are saved, wherever they stand. `url`, `headers` and `routes` are saved in ways of their own.
#[rustfmt::skip]
const SAVED_KEYS: &[&str] = &[
    "intercept", "intercept_hosts", "preset", "mount", "host", "rewrite_links", "rewrite_body_urls", "path", "tier",
    "graphql", "credential_headers", "credential_params", "ignore_cookies", "key_headers", "query_only", "query_ignore",
    "body_only", "body_ignore", "pages", "redact",
];

pub struct ReplaySettings {
    table: Table,
    /// The values of the variables in `headers`, and of those in a URL's path.
    pub secrets: Vec<String>,
}

impl Config {
    pub(crate) fn replay_settings(&self) -> Result<ReplaySettings> {
        let root = self.sources.inputs.merge(&self.sources.text, &environment)?;
        let mut settings = ReplaySettings { table: Table::new(), secrets: Vec::new() };
        settings.table = settings.save_table(&root)?;
        Ok(settings)
    }
}

fn environment(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

impl ReplaySettings {
    /// The file's new text, or `None` if `old` says the same. Upstreams that only `old` has are kept if their mounts
    /// are free, so that several suites can record into one directory.
    pub fn text_to_replace(&self, old: &str) -> Option<String> {
        let old: Table = old.trim_start_matches('\u{feff}').parse().unwrap_or_default();
        let mut new = self.table.clone();
        if let (Some(Toml::Table(upstreams)), Some(Toml::Table(old))) =
            (new.get_mut("upstreams"), old.get("upstreams"))
        {
            let mut merged = old.clone();
            merged.retain(|name, old| {
                upstreams.contains_key(name) || upstreams.values().all(|new| place(new) != place(old))
            });
            merged.extend(std::mem::take(upstreams));
            *upstreams = merged;
        }
        if new == old { None } else { Some(format!("{HEADING}{new}")) }
    }

    fn save_table(&mut self, nodes: &[Node]) -> Result<Table> {
        let mut table = Table::new();
        for node in nodes {
            let value = match node.key.as_str() {
                "defaults" => self.save_table(node.table()?)?.into(),
                "upstreams" | "tiers" => {
                    let mut tables = Table::new();
                    for named in node.table()? {
                        tables.insert(named.key.clone(), self.save_table(named.table()?)?.into());
                    }
                    tables.into()
                }
                "routes" => {
                    let routes = node.items().iter().map(|route| self.save_table(route.table()?));
                    routes.collect::<Result<Vec<_>>>()?.into()
                }
                "url" => self.save_url(node)?,
                "headers" => self.save_headers(node)?,
                key if SAVED_KEYS.contains(&key) => save_value(node),
                _ => continue,
            };
            table.insert(node.key.clone(), value);
        }
        // `auth` replaces the client's header as `headers` does.
        if nodes.iter().any(|node| node.key == "auth")
            && let Toml::Table(headers) = table.entry("headers").or_insert(Table::new().into())
        {
            headers.insert("authorization".into(), REDACTED.into());
        }
        Ok(table)
    }

    fn save_url(&mut self, node: &Node) -> Result<Toml> {
        let mut url = node.text()?.to_owned();
        let shown = node.shown();
        let base_path = node.endpoint()?.base_path;
        for segment in base_path.split('/').filter(|it| it.len() >= MIN_SECRET_SEGMENT && !shown.contains(it))
        {
            url = url.replace(segment, REDACTED);
            self.secrets.push(segment.into());
        }
        Ok(literal(&url))
    }

    /// The names are kept, because a header that the config sets is not matched on.
    fn save_headers(&mut self, node: &Node) -> Result<Toml> {
        let mut headers = Table::new();
        for header in node.table()? {
            let shown = header.shown();
            for (name, _) in shown.split("${").skip(1).filter_map(|rest| rest.split_once('}')) {
                if let Ok(Value::Scalar { text, .. }) = expand(&format!("${{{name}}}"), &environment) {
                    self.secrets.push(text.trim().into());
                }
            }
            headers.insert(header.key.clone(), REDACTED.into());
        }
        Ok(headers.into())
    }
}

/// An upstream's mount and host.
fn place(upstream: &Toml) -> (&str, Option<&Toml>) {
    (
        upstream.get("mount").and_then(Toml::as_str).unwrap_or_default().trim_end_matches('/'),
        upstream.get("host"),
    )
}

fn save_value(node: &Node) -> Toml {
    match &node.value {
        Value::Scalar { text, .. } => text.parse().map_or_else(|_| literal(text), Toml::Boolean),
        Value::List(items) => Toml::Array(items.iter().map(save_value).collect()),
        Value::Table(entries) => {
            Toml::Table(entries.iter().map(|it| (it.key.clone(), save_value(it))).collect())
        }
    }
}

/// Text that names no variable when it is read again.
fn literal(text: &str) -> Toml {
    text.replace("${", "$${").into()
}
