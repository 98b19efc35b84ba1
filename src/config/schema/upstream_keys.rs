//! The keys of an upstream.

use std::sync::Arc;

use http::uri::Authority;

use super::keys::{Key, KeyReader, names, set};
use super::policy_keys::Layers;
use super::policy_tiers::Tiers;
use super::routes::Levels;
use crate::config::error::{ConfigError, Result};
use crate::config::source::node::Node;
use crate::config::validate::conflicts;
use crate::config::values::tls::check_pair;
use crate::policy::{Endpoint, Upstream};

pub const KEYS: &[Key<Upstream>] = &[
    UpstreamKey::new("url", |u, n| set(&mut u.endpoint, n.endpoint()?)),
    UpstreamKey::new("preset", |u, n| set(&mut u.preset, Some(n.preset_name()?))),
    // `routes` applies it, as a level of the policy.
    UpstreamKey::new("tier", |_, n| n.text().map(drop)),
    UpstreamKey::new("mount", |u, n| set(&mut u.mount, n.mount()?)).or("/"),
    UpstreamKey::new("host", |u, n| set(&mut u.host, Some(n.host()?))),
    UpstreamKey::new("timeout", |u, n| set(&mut u.timeout, n.timeout()?))
        .or("60s")
        .shown_by(Node::shown_duration),
    UpstreamKey::new("connect_timeout", |u, n| set(&mut u.connect_timeout, n.timeout()?))
        .or("5s")
        .shown_by(Node::shown_duration),
    UpstreamKey::new("max_connection_age", |u, n| set(&mut u.max_connection_age, n.duration()?))
        .or("5m")
        .shown_by(Node::shown_duration),
    UpstreamKey::new("headers", |u, n| set(&mut u.headers, n.headers()?)).shown_by(Node::shown_headers),
    UpstreamKey::new("ca_file", |u, n| set(&mut u.ca_file, Some(n.certificates()?))),
    UpstreamKey::new("client_cert", |u, n| {
        set(&mut u.client_identity.get_or_insert_default().cert, n.certificates()?)
    }),
    UpstreamKey::new("client_key", |u, n| {
        set(&mut u.client_identity.get_or_insert_default().key, n.private_key()?)
    }),
    UpstreamKey::new("tls_server_name", |u, n| set(&mut u.tls_server_name, Some(n.server_name()?))),
    UpstreamKey::new("preserve_host", |u, n| set(&mut u.preserve_host, n.boolean()?)).or("false"),
    UpstreamKey::new("forwarded_headers", |u, n| set(&mut u.forwarded_headers, n.boolean()?)).or("true"),
    UpstreamKey::new("rewrite_links", |u, n| set(&mut u.rewrite_links, n.boolean()?)).or("true"),
    UpstreamKey::new("max_concurrency", |u, n| {
        set(&mut u.max_concurrency, n.unless_off(|n| n.count(1, 1_000_000))?)
    }),
    UpstreamKey::new("rate_limit", |u, n| set(&mut u.rate_limit, n.unless_off(Node::rate_limit)?)),
    UpstreamKey::new("warm", |u, n| set(&mut u.warm, n.targets()?)).shown_by(Node::shown_targets),
    UpstreamKey::new("warm_headers", |u, n| set(&mut u.warm_headers, n.headers()?))
        .shown_by(Node::shown_headers),
    UpstreamKey::new("collections", |u, n| n.collections(&u.collections).map(|all| u.collections = all))
        .shown_by(Node::shown_collections)
        .adding(),
];

type UpstreamKey = Key<Upstream>;

/// The keys of an upstream's table that are not policy keys.
pub fn own_names() -> Vec<&'static str> {
    names(KEYS).chain(["routes"]).collect()
}

pub fn read(node: &Node, defaults: &Layers, tiers: &Tiers) -> Result<Upstream> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if node.key.is_empty() || !node.key.chars().all(plain) {
        return Err(node.error("an upstream's name takes only letters, digits, `-`, `_` and `.`"));
    }
    let table =
        node.table().map_err(|_| node.error("expected a table: [upstreams.NAME], with a `url` in it"))?;
    // First, so that a mistyped `url` is reported as that.
    defaults.with(table, &own_names())?;
    let preset = node.get("preset").map(Node::preset).transpose()?;
    let entries = [preset.as_ref().map_or(Ok(&[][..]), Node::table)?, table].concat();
    if entries.iter().all(|entry| entry.key != "url") {
        let reason =
            preset.map(|it| format!(", and the preset `{}` knows none; give the server's URL", it.key));
        let cause = format!("upstream `{}` has no `url`{}", node.key, reason.unwrap_or_default());
        return Err(ConfigError::at(&node.source, cause));
    }
    let mut reader = KeyReader::with_defaults(KEYS, blank(&node.key))?;
    for entry in &entries {
        reader.read(entry)?;
    }
    let mut upstream = Upstream { settings: reader.settings, ..reader.target };
    check_tls(&upstream)?;
    let levels = Levels { defaults, tiers, preset: preset.as_ref(), own: node };
    upstream.policy = levels.policy(&upstream, None, None)?;
    upstream.routes = levels.routes(&upstream)?;
    conflicts::in_upstream(node, &upstream)?;
    Ok(upstream)
}

fn blank(name: &str) -> Upstream {
    Upstream {
        name: name.into(),
        preset: None,
        endpoint: Endpoint {
            tls: false,
            authority: Authority::from_static("invalid"),
            base_path: String::new(),
            socket: None,
        },
        mount: String::new(),
        host: None,
        timeout: Default::default(),
        connect_timeout: Default::default(),
        max_connection_age: Default::default(),
        headers: Default::default(),
        ca_file: None,
        client_identity: None,
        tls_server_name: None,
        preserve_host: false,
        forwarded_headers: false,
        rewrite_links: false,
        max_concurrency: None,
        rate_limit: None,
        warm: Vec::new(),
        warm_headers: Default::default(),
        collections: Vec::new(),
        routes: Vec::new(),
        policy: Arc::default(),
        settings: Vec::new(),
    }
}

/// TLS keys on a cleartext upstream would promise a protection that is not there.
fn check_tls(upstream: &Upstream) -> Result<()> {
    let keys = ["client_cert", "client_key", "tls_server_name"];
    match upstream.settings.iter().find(|setting| keys.contains(&setting.key)) {
        Some(setting) if !upstream.endpoint.tls => {
            Err(ConfigError::at(&setting.source, format!("`{}` needs an https `url`", setting.key)))
        }
        _ => check_pair(&upstream.settings, "client_cert", "client_key"),
    }
}
