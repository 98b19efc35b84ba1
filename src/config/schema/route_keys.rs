//! The upstream keys that a route may have too.

use super::keys::{Key, Kind, names, set};
use crate::config::source::node::Node;
use crate::policy::RouteLimits;

pub const KEYS: &[Key<RouteLimits>] = &[
    RouteKey::new(
        "timeout",
        Kind::Duration,
        "Replaces the upstream's `timeout` on this route.",
        |route, node| set(&mut route.timeout, Some(node.timeout()?)),
    ),
    RouteKey::new(
        "max_concurrency",
        Kind::OrOff(&Kind::Integer),
        "The most requests of this route that are at the upstream at once.",
        |route, node| set(&mut route.max_concurrency, node.unless_off(Node::concurrency)?),
    ),
    RouteKey::new(
        "rate_limit",
        Kind::OrOff(&Kind::Text),
        "The most calls of this route in a period. The upstream's limit holds as well.",
        |route, node| set(&mut route.rate_limit, node.unless_off(Node::rate_limit)?),
    ),
];

type RouteKey = Key<RouteLimits>;

/// The keys of a route's table that are not policy keys.
pub fn own_names() -> Vec<&'static str> {
    ["path", "tier"].into_iter().chain(names(KEYS)).collect()
}
