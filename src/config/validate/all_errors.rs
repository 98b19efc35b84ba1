//! Finds the other errors of a config that has been refused, so that the user can mend them all at once.
//!
//! The reader stops at its first error. Here every key is read by itself, and so is every upstream.

use crate::config::Mode;
use crate::config::error::{ConfigError, Result};
use crate::config::schema::keys::KeyReader;
use crate::config::schema::layers::Layers;
use crate::config::schema::policy_tiers::Tiers;
use crate::config::schema::{process_keys, route_keys, upstream_keys};
use crate::config::source::node::Node;
use crate::policy::{RouteLimits, Upstream};

pub fn find(root: &[Node], mode: Mode) -> Result<Vec<ConfigError>> {
    let section = |name: &str| root.iter().find(|node| node.key == name).map(entries).unwrap_or_default();
    let mut errors = process_keys::errors(root)?;
    errors.extend(in_policy(section("defaults"), &["tier"])?);
    for tier in section("tiers") {
        errors.extend(in_policy(entries(tier), &["tier"])?);
    }
    for upstream in section("upstreams") {
        errors.extend(in_upstream(upstream)?);
    }
    // Keys can be checked against each other only where the levels below them are sound.
    if let Ok(tiers) = Tiers::read(section("tiers"))
        && let Ok(level) = tiers.expand(section("defaults"))
        && let Ok(defaults) = Layers::in_mode(mode)?.with(&level, &["tier"])
    {
        errors.extend(
            section("upstreams").iter().filter_map(|node| upstream_keys::read(node, &defaults, &tiers).err()),
        );
    }
    Ok(errors)
}

fn entries(node: &Node) -> &[Node] {
    node.table().unwrap_or_default()
}

/// `others` are the keys of this table that are not policy keys.
fn in_policy(table: &[Node], others: &[&str]) -> Result<Vec<ConfigError>> {
    let layers = Layers::new()?;
    Ok(table.chunks(1).filter_map(|node| layers.with(node, others).err()).collect())
}

fn in_upstream(upstream: &Node) -> Result<Vec<ConfigError>> {
    let mut errors = in_policy(entries(upstream), &upstream_keys::own_names())?;
    let mut reader = KeyReader::with_defaults(upstream_keys::KEYS, Upstream::default())?;
    errors.extend(entries(upstream).iter().filter_map(|node| reader.read(node).err()));
    for route in upstream.get("routes").map(Node::items).unwrap_or_default() {
        errors.extend(in_policy(entries(route), &route_keys::own_names())?);
        let mut limits = KeyReader::with_defaults(route_keys::KEYS, RouteLimits::default())?;
        errors.extend(entries(route).iter().filter_map(|node| limits.read(node).err()));
        errors.extend(route.get("path").and_then(|path| path.paths().err()));
    }
    Ok(errors)
}
