//! Writes variables and flags over the file's tree.

use super::document::parse_value;
use super::expand::Variables;
use super::node::{Node, Value};
use crate::config::error::{ConfigError, Result};
use crate::config::schema::keys::{names, unknown};
use crate::config::schema::{policy_keys, process_keys, upstream_keys};
use crate::policy::Source;

/// A key set by a flag or variable. It is dotted from the top of the file, or is an upstream or policy key
/// for every upstream.
#[derive(Clone)]
pub struct Assignment {
    pub key: String,
    pub value: String,
    pub source: Source,
}

/// An upstream given as `URL` or `/mount=URL`.
#[derive(Clone)]
pub struct Target {
    pub text: String,
    pub source: Source,
}

/// A target gives its URL to the file's upstream on the same mount, or else is a new upstream.
pub fn add_targets(root: &mut Vec<Node>, targets: &[Target], environment: Variables<'_>) -> Result<()> {
    let mut taken = Vec::new();
    for Target { text, source } in targets {
        let (mount, url) =
            text.split_once('=').filter(|(mount, _)| !mount.contains(':')).unwrap_or(("/", text));
        let mount_node = Node::new("mount", source, Value::literal(mount));
        let mount = mount_node.mount()?;
        if taken.contains(&mount) {
            let cause = format!("two URLs are mounted at {}; write /a=URL /b=URL", mount_node.shown());
            return Err(ConfigError::at(source, cause));
        }
        let url = parse_value("url", url, source, environment)?;
        let upstreams = table_mut(root, "upstreams", source)?;
        let same_mount = |upstream: &&Node| {
            let theirs = upstream.get("mount").map_or(Ok(String::new()), Node::mount);
            upstream.get("host").is_none() && theirs.is_ok_and(|theirs| theirs == mount)
        };
        if let Some(name) = upstreams.iter().find(same_mount).map(|upstream| upstream.key.clone()) {
            put(table_mut(upstreams, &name, source)?, url);
        } else {
            let name = free_name(&mount, upstreams);
            upstreams.push(Node::new(&name, source, Value::Table(vec![url, mount_node])));
        }
        taken.push(mount);
    }
    Ok(())
}

fn free_name(mount: &str, upstreams: &[Node]) -> String {
    let stem = mount.trim_start_matches('/').replace(|c: char| !c.is_ascii_alphanumeric() && c != '_', "-");
    let stem = if stem.is_empty() { "default".into() } else { stem };
    let mut name = stem.clone();
    let mut number = 1;
    while upstreams.iter().any(|upstream| upstream.key == name) {
        number += 1;
        name = format!("{stem}-{number}");
    }
    name
}

/// A later assignment beats an earlier one.
pub fn assign(root: &mut Vec<Node>, assignments: &[Assignment], environment: Variables<'_>) -> Result<()> {
    // An upstream that exists only through `--set` takes the keys for every upstream too, whatever the order.
    for Assignment { key, source, .. } in assignments {
        if let Some((name, _)) = key.strip_prefix("upstreams.").and_then(|rest| rest.split_once('.')) {
            table_mut(table_mut(root, "upstreams", source)?, name, source)?;
        }
    }
    // A preset knows its URL, so it is enough to make an upstream.
    if let Some(Assignment { source, .. }) = assignments.iter().find(|it| it.key == "preset") {
        let upstreams = table_mut(root, "upstreams", source)?;
        if upstreams.is_empty() {
            table_mut(upstreams, &free_name("", &[]), source)?;
        }
    }
    let per_upstream: Vec<_> =
        upstream_keys::own_names().into_iter().chain(names(policy_keys::KEYS)).collect();
    for Assignment { key, value, source } in assignments {
        let mut tables: Vec<_> = key.split('.').collect();
        let first = tables.first().copied().unwrap_or_default();
        let node = parse_value(tables.pop().unwrap_or_default(), value, source, environment)?;
        if per_upstream.contains(&first) {
            let upstreams = table_mut(root, "upstreams", source)?;
            for name in upstreams.iter().map(|upstream| upstream.key.clone()).collect::<Vec<_>>() {
                put_below(table_mut(upstreams, &name, source)?, &tables, node.clone())?;
            }
        } else if process_keys::top_level().contains(&first) {
            put_below(root, &tables, node)?;
        } else {
            let known = names(process_keys::KEYS).chain(process_keys::SECTIONS).chain(per_upstream);
            return Err(unknown(&Node { key: key.clone(), ..node }, known));
        }
    }
    Ok(())
}

/// Moves each listener to a free loopback port, unless a flag or variable has placed it or the file has turned it off.
pub fn use_free_ports(root: &mut Vec<Node>) -> Result<()> {
    let source = Source::Flag("-- COMMAND".into());
    let is_settled = |node: &Node| {
        let is_off = node.boolean().is_ok_and(|is_on| !is_on);
        node.key == "listen" && (is_off || !matches!(node.source, Source::File { .. }))
    };
    let place = |table: &mut Vec<Node>| {
        if !table.iter().any(is_settled) {
            put(table, Node::new("listen", &source, Value::literal("127.0.0.1:0")));
        }
    };
    place(root);
    place(table_mut(root, "admin", &source)?);
    Ok(())
}

fn put_below(mut table: &mut Vec<Node>, path: &[&str], node: Node) -> Result<()> {
    for key in path {
        table = table_mut(table, key, &node.source)?;
    }
    put(table, node);
    Ok(())
}

fn put(table: &mut Vec<Node>, node: Node) {
    table.retain(|entry| entry.key != node.key);
    table.push(node);
}

/// The table under `key`, made if there is none.
fn table_mut<'a>(table: &'a mut Vec<Node>, key: &str, source: &Source) -> Result<&'a mut Vec<Node>> {
    if table.iter().all(|entry| entry.key != key) {
        table.push(Node::new(key, source, Value::Table(Vec::new())));
    }
    match table.iter_mut().find(|entry| entry.key == key) {
        Some(Node { value: Value::Table(entries), .. }) => Ok(entries),
        other => {
            let written = other.map_or(source, |node| &node.source);
            Err(ConfigError::at(
                source,
                format!("cannot set a key in `{key}`, which is no table at {written}"),
            ))
        }
    }
}
