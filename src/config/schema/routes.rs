//! An upstream's routes: the user's, then its preset's, each with every level of policy applied.
//!
//! A path can match a route of both. Its policy then has the preset's route among its levels, so each of the
//! user's routes holds one more policy for each of the preset's.

use std::sync::Arc;

use super::layers::Layers;
use super::policy_tiers::Tiers;
use super::{route_keys, upstream_keys};
use crate::config::error::{ConfigError, Result};
use crate::config::source::node::{Node, Value};
use crate::config::validate::conflicts;
use crate::policy::{Policy, Route, Upstream};

pub struct Levels<'a> {
    pub defaults: &'a Layers,
    pub tiers: &'a Tiers,
    pub preset: Option<&'a Node>,
    /// The user's table of the upstream.
    pub own: &'a Node,
}

fn routes_of(table: &Node) -> &[Node] {
    table.get("routes").map(Node::items).unwrap_or_default()
}

impl Levels<'_> {
    pub fn routes(&self, upstream: &Upstream) -> Result<Vec<Route>> {
        let of_preset = self.preset.map(routes_of).unwrap_or_default();
        let preset_routes = |own| -> Result<Vec<_>> {
            of_preset.iter().map(|it| route(it, self.policy(upstream, Some(it), own)?)).collect()
        };
        let mut routes = Vec::new();
        for own in routes_of(self.own) {
            let route = route(own, self.policy(upstream, None, Some(own))?)?;
            let route = Route { with_preset: preset_routes(Some(own))?.into(), ..route };
            conflicts::in_route(own, &route)?;
            routes.push(route);
        }
        routes.extend(preset_routes(None)?);
        Ok(routes)
    }

    /// The policy of the paths that match these routes, and none before them.
    pub fn policy(
        &self,
        upstream: &Upstream,
        preset_route: Option<&Node>,
        own_route: Option<&Node>,
    ) -> Result<Arc<Policy>> {
        let upstream_keys = upstream_keys::own_names();
        let route_keys = route_keys::own_names();
        let routes = preset_route.into_iter().chain(own_route);
        let own = self.tiers.expand(self.own.table()?)?;
        let route = self.tiers.expand(own_route.map_or(Ok(&[][..]), Node::table)?)?;
        let Some(preset) = self.preset else {
            let layers = self.defaults.with(&own, &upstream_keys)?.with_route(&route, &route_keys)?;
            return layers.on_routes(routes)?.finish(upstream);
        };
        if let Some(key) = own.iter().chain(&route).find(|node| matches!(&*node.key, "writes" | "graphql")) {
            return Err(key.error(format!("the preset `{}` alone says which calls are reads", preset.key)));
        }
        let with_preset = |below: &Layers| {
            let route = preset_route.map_or(Ok(&[][..]), Node::table)?;
            below.with_preset(preset.table()?, &upstream_keys)?.with_preset_route(route, &route_keys)
        };
        let upstream_sets_cache = own.iter().any(|node| node.key == "cache");
        let turned_on = if upstream_sets_cache { None } else { turned_on_by(&route) };
        with_preset(self.defaults)?
            .with(turned_on.as_slice(), &[])?
            .with(&own, &upstream_keys)?
            .with_route(&route, &route_keys)?
            .on_routes(routes)?
            .reading_as(&with_preset(&Layers::new()?)?)
            .finish(upstream)
    }
}

/// `cache = true`, for a route that plainly asks to cache what a preset may only forward. A lifetime for a
/// wildcard is not that plain: it would turn on a model's completions along with everything else.
fn turned_on_by(route: &[Node]) -> Option<Node> {
    let key = |name| route.iter().find(|node| node.key == name);
    let is_exact =
        key("path").is_some_and(|path| path.path_globs().is_ok_and(|it| !it.concat().contains('*')));
    let reason = if is_exact { key("methods").or(key("ttl"))? } else { key("methods")? };
    Some(Node::new("cache", &reason.source, Value::literal("true")))
}

fn route(node: &Node, policy: Arc<Policy>) -> Result<Route> {
    let path = node.get("path").ok_or_else(|| ConfigError::at(&node.source, "this route has no `path`"))?;
    Ok(Route {
        paths: path.paths()?,
        globs: path.path_globs()?,
        shown: path.shown(),
        source: path.source.clone(),
        policy,
        with_preset: Default::default(),
    })
}
