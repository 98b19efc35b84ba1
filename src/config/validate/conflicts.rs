//! Keys that are each valid, and that cannot both hold. One level may always take back what another said, so
//! most of these are refused only within one table of the file.

use http::{Method, StatusCode};

use crate::config::error::{ConfigError, Result};
use crate::config::schema::policy_keys::Draft;
use crate::config::source::node::Node;
use crate::policy::{Policy, Route, Source, Upstream, WarmRequest};
use crate::rules::key::cache_key::RequestView;
use crate::rules::key::query;
use crate::rules::request_kind::{self, CallKind, RequestKind};

const LIFETIMES: [&str; 6] =
    ["ttl", "negative_ttl", "stale_while_revalidate", "stale_if_error", "refresh_ahead", "adaptive_ttl"];

/// A flag's key lands in every upstream's table, whatever that says.
fn written<'a>(table: &'a Node, key: &str) -> Option<&'a Node> {
    table.get(key).filter(|node| matches!(node.source, Source::File { .. }))
}

pub fn in_route(table: &Node, route: &Route) -> Result<()> {
    in_table(table, &route.policy, &route.policies().collect::<Vec<_>>())
}

/// `policy` is the table's own, and `derived` are all the policies that inherit its keys.
fn in_table(table: &Node, policy: &Policy, derived: &[&Policy]) -> Result<()> {
    let has = |key| written(table, key).is_some();
    let refuse =
        |keys: &[&str], holds: bool, cause: &str| match keys.iter().find_map(|key| written(table, key)) {
            Some(key) if holds => Err(key.error(cause)),
            _ => Ok(()),
        };
    let lifetimes = &policy.lifetimes;
    refuse(
        &["jsonrpc_reads", "graphql"],
        derived.iter().any(|policy| policy.graphql && policy.jsonrpc_reads.is_some()),
        "a route speaks either GraphQL or JSON-RPC; give `graphql` and `jsonrpc_reads` routes of their own",
    )?;
    refuse(
        &LIFETIMES,
        has("cache") && derived.iter().all(|policy| !policy.cache),
        "contradicts `cache = false`, which stores nothing",
    )?;
    refuse(
        &["methods", "ttl", "jsonrpc_reads"],
        has("writes") && derived.iter().all(|policy| policy.writes),
        "contradicts `writes = true`: a write is never cached",
    )?;
    refuse(
        &["negative_ttl"],
        has("error_statuses")
            && lifetimes.negative_ttl.is_some()
            && [StatusCode::NOT_FOUND, StatusCode::GONE].iter().all(|it| policy.error_statuses.contains(it)),
        "contradicts `error_statuses`, which makes 404 and 410 errors",
    )?;
    let Some(bounds) = lifetimes.adaptive_ttl else { return Ok(()) };
    refuse(
        &["ttl"],
        has("adaptive_ttl") && lifetimes.ttl.is_some_and(|ttl| ttl < bounds.min || ttl > bounds.max),
        "lies outside the `min` and `max` of `adaptive_ttl`",
    )?;
    let has_ttl = derived.iter().any(|policy| policy.lifetimes.ttl.is_some());
    refuse(&["adaptive_ttl"], !has_ttl, "needs a `ttl` to start from")
}

pub fn in_upstream(table: &Node, upstream: &Upstream) -> Result<()> {
    in_table(table, &upstream.policy, &upstream.policies().collect::<Vec<_>>())?;
    if let Some(headers) = written(table, "warm_headers")
        && table.get("warm").is_none()
    {
        return Err(headers.error("there is no `warm` to send them with"));
    }
    for (item, node) in upstream.warm.iter().zip(table.get("warm").map(Node::items).unwrap_or_default()) {
        let Some(cause) = why_not_warm(upstream, item) else { continue };
        return Err(node.error(format!("{} {cause}, so it cannot be kept warm", node.shown_targets())));
    }
    Ok(())
}

fn why_not_warm(upstream: &Upstream, item: &WarmRequest) -> Option<String> {
    let WarmRequest { target, method, body, .. } = item;
    let policy = upstream.policy_for(query::split(target).0);
    let request =
        RequestView { policy, method, target, headers: &item.headers(upstream), body, parsed: None };
    let is_call = request_kind::classify(policy, method) == RequestKind::Call;
    let call = request.parsed_body().kind;
    let is_read = call == CallKind::Read || (call == CallKind::UnknownDocument && method == Method::GET);
    let cause = if policy.writes || (is_call && !is_read) {
        "is a write".into()
    } else if !policy.cache {
        "has `cache = false`".into()
    } else if !policy.methods.contains(method) && !request_kind::is_jsonrpc(policy, method) {
        format!("has no {method} in its `methods`")
    } else if body.len() as u64 > policy.max_key_body {
        "has a body above `max_key_body`".into()
    } else {
        return None;
    };
    Some(cause)
}

/// A URL that is given twice would be tried twice.
pub fn in_urls(upstream: &Upstream) -> Result<()> {
    let mut earlier = vec![("url", &upstream.endpoint)];
    for (key, urls) in [("replicas", &upstream.replicas), ("fallbacks", &upstream.fallbacks)] {
        for url in urls {
            if let Some((first, _)) = earlier.iter().find(|(_, endpoint)| **endpoint == url.endpoint) {
                let cause =
                    format!("`{key}`: {:?} repeats a URL in `{first}`; name each URL once", url.shown);
                return Err(ConfigError::at(&url.source, cause));
            }
            earlier.push((key, &url.endpoint));
        }
    }
    Ok(())
}

/// Lists that name the same thing for opposite ends, at whatever levels.
pub fn in_lists(draft: &Draft) -> Result<()> {
    let policy = &draft.policy;
    let refuse = |key: &str, name: &str, other: &str| {
        let source = policy.settings.iter().rfind(|setting| setting.key == key).map(|it| &it.source);
        let cause = format!("`{key}`: `{name}` is in `{other}` too; take it out of one of them");
        Err(ConfigError::at(source.unwrap_or(&Source::Default), cause))
    };
    let is_ignored = |name: &&String| policy.query_ignore.as_ref().is_some_and(|it| it.contains(name));
    if let Some(name) = draft.query_only.iter().flatten().find(is_ignored) {
        return refuse("query_only", name, "query_ignore");
    }
    if let Some(pointer) = policy.body.only.iter().flatten().find(|it| policy.body.ignore.contains(it)) {
        return refuse("body_only", &format!("/{}", pointer.0.join("/")), "body_ignore");
    }
    let param = policy.pages.as_ref().map(|pages| pages.param.to_ascii_lowercase());
    if let Some(name) = param.filter(|name| policy.credential_params.contains(name)) {
        return refuse("pages", &name, "credential_params");
    }
    match draft.ignore_headers.intersection(&draft.credential_headers).next() {
        Some(name) => refuse("ignore_headers", name, "credential_headers"),
        None => Ok(()),
    }
}
