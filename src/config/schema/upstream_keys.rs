//! The keys of an upstream.

use http::{HeaderValue, header};

use super::keys::{Key, KeyReader, Kind, names, set};
use super::layers::Layers;
use super::policy_tiers::Tiers;
use super::routes::Levels;
use crate::config::error::{ConfigError, Result};
use crate::config::source::node::Node;
use crate::config::validate::{conflicts, credentials};
use crate::config::values::tls::check_pair;
use crate::policy::{Auth, Upstream};

pub const KEYS: &[Key<Upstream>] = &[
    UpstreamKey::new(
        "url",
        Kind::Text,
        "The upstream's `http://`, `https://` or `unix:` URL.",
        |upstream, node| set(&mut upstream.endpoint, node.endpoint()?),
    ),
    UpstreamKey::new(
        "replicas",
        Kind::List,
        "More URLs that share the load with `url`.",
        |upstream, node| set(&mut upstream.replicas, node.alternatives()?),
    ),
    UpstreamKey::new(
        "fallbacks",
        Kind::List,
        "URLs that are tried in order, when `url` and the replicas have failed or are down.",
        |upstream, node| set(&mut upstream.fallbacks, node.alternatives()?),
    ),
    UpstreamKey::new(
        "http2",
        Kind::Boolean,
        "Whether HTTP/2 is spoken where the upstream offers it.",
        |upstream, node| set(&mut upstream.http2, node.boolean()?),
    )
    .with_default("true"),
    UpstreamKey::new(
        "preset",
        Kind::Text,
        "The name of the built-in settings for one API.",
        |upstream, node| set(&mut upstream.preset, Some(node.preset_name()?)),
    ),
    // `routes` applies it, as a level of the policy.
    UpstreamKey::new(
        "tier",
        Kind::Text,
        "The name of a `[tiers.NAME]` table whose policy keys apply here.",
        |_, node| node.text().map(drop),
    ),
    UpstreamKey::new(
        "mount",
        Kind::Text,
        "The path prefix that leads to this upstream. It is removed before forwarding.",
        |upstream, node| set(&mut upstream.mount, node.mount()?),
    )
    .with_default("/"),
    UpstreamKey::new(
        "host",
        Kind::Text,
        "The `Host` that a request must have to reach this upstream.",
        |upstream, node| set(&mut upstream.host, Some(node.host()?)),
    ),
    UpstreamKey::new(
        "intercept_hosts",
        Kind::List,
        "Globs of more hosts that get this upstream's policy under `intercept`.",
        |upstream, node| set(&mut upstream.intercept_hosts, node.host_globs()?),
    ),
    UpstreamKey::new(
        "timeout",
        Kind::Duration,
        "The longest wait for response headers, and between body chunks.",
        |upstream, node| set(&mut upstream.timeout, node.timeout()?),
    )
    .with_default("60s"),
    UpstreamKey::new(
        "connect_timeout",
        Kind::Duration,
        "The longest wait for a connection.",
        |upstream, node| set(&mut upstream.connect_timeout, node.timeout()?),
    )
    .with_default("5s"),
    UpstreamKey::new(
        "max_connection_age",
        Kind::Duration,
        "How long a connection takes new requests.",
        |upstream, node| set(&mut upstream.max_connection_age, node.duration()?),
    )
    .with_default("5m"),
    UpstreamKey::new(
        "headers",
        Kind::Table,
        "Headers that are set on upstream requests, replacing the client's.",
        |upstream, node| set(&mut upstream.headers, node.headers()?),
    )
    .shown_by(Node::shown_headers),
    UpstreamKey::new(
        "auth",
        Kind::Table,
        "The proxy's own bearer token, from `bearer_file`, `oauth2` or `github_app`. It replaces the client's.",
        |upstream, node| set(&mut upstream.auth, Some(node.auth()?)),
    )
    .shown_by(Node::shown_credentials),
    UpstreamKey::new(
        "jwt",
        Kind::Table,
        "How clients' bearer JWTs are verified, so that a renewed token is the same caller.",
        |upstream, node| set(&mut upstream.jwt, Some(node.jwt()?)),
    )
    .shown_by(Node::shown_credentials),
    UpstreamKey::new(
        "ca_file",
        Kind::Text,
        "A PEM file of CA certificates to trust instead of the system's.",
        |upstream, node| set(&mut upstream.ca_file, Some(node.certificates()?)),
    ),
    UpstreamKey::new(
        "client_cert",
        Kind::Text,
        "A PEM certificate chain for mutual TLS.",
        |upstream, node| {
            set(&mut upstream.client_identity.get_or_insert_default().cert, node.certificates()?)
        },
    ),
    UpstreamKey::new(
        "client_key",
        Kind::Text,
        "The unencrypted PEM private key of `client_cert`.",
        |upstream, node| set(&mut upstream.client_identity.get_or_insert_default().key, node.private_key()?),
    ),
    UpstreamKey::new(
        "tls_server_name",
        Kind::Text,
        "The name that the upstream's certificate is checked against.",
        |upstream, node| set(&mut upstream.tls_server_name, Some(node.server_name()?)),
    ),
    UpstreamKey::new(
        "preserve_host",
        Kind::Boolean,
        "Whether the client's host and scheme reach the upstream and enter the cache key.",
        |upstream, node| set(&mut upstream.preserve_host, node.boolean()?),
    )
    .with_default("false"),
    UpstreamKey::new(
        "forwarded_headers",
        Kind::Boolean,
        "Whether `Via`, `Forwarded` and `X-Forwarded-*` are sent.",
        |upstream, node| set(&mut upstream.forwarded_headers, node.boolean()?),
    )
    .with_default("true"),
    UpstreamKey::new(
        "rewrite_links",
        Kind::Boolean,
        "Whether URLs in `Location`, `Content-Location` and `Link` point back at the proxy.",
        |upstream, node| set(&mut upstream.rewrite_links, node.boolean()?),
    )
    .with_default("true"),
    UpstreamKey::new(
        "rewrite_body_urls",
        Kind::Boolean,
        "Whether the upstream's URLs in a JSON body point back at the proxy.",
        |upstream, node| set(&mut upstream.rewrite_body_urls, node.boolean()?),
    )
    .with_default("false"),
    UpstreamKey::new(
        "forward_1xx",
        Kind::Boolean,
        "Whether the upstream's 1xx responses reach the client.",
        |upstream, node| set(&mut upstream.forward_1xx, node.boolean()?),
    )
    .with_default("false"),
    UpstreamKey::new(
        "max_concurrency",
        Kind::OrOff(&Kind::Integer),
        "The most requests that are at the upstream at once.",
        |upstream, node| set(&mut upstream.max_concurrency, node.unless_off(Node::concurrency)?),
    ),
    UpstreamKey::new(
        "rate_limit",
        Kind::OrOff(&Kind::Text),
        "The most upstream calls in a period, such as `5/s` or `100/10s`.",
        |upstream, node| set(&mut upstream.rate_limit, node.unless_off(Node::rate_limit)?),
    ),
    UpstreamKey::new(
        "warm",
        Kind::List,
        "Paths below the mount, or tables of `path`, `method`, `body` and `content_type`, that are kept fresh.",
        |upstream, node| set(&mut upstream.warm, node.warm_requests()?),
    )
    .shown_by(Node::shown_targets),
    UpstreamKey::new(
        "warm_headers",
        Kind::Table,
        "The headers of the requests for `warm`.",
        |upstream, node| set(&mut upstream.warm_headers, node.headers()?),
    )
    .shown_by(Node::shown_headers),
    UpstreamKey::new(
        "collections",
        Kind::Tables,
        "Cached lists that writes update in place.",
        |upstream, node| {
            let all = node.collections(&upstream.collections)?;
            set(&mut upstream.collections, all)
        },
    )
    .shown_by(Node::shown_collections)
    .additive(),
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
    let mut reader =
        KeyReader::with_defaults(KEYS, Upstream { name: node.key.as_str().into(), ..Upstream::default() })?;
    for entry in &entries {
        reader.read(entry)?;
    }
    let mut upstream = Upstream { settings: reader.settings, ..reader.target };
    check_tls(&upstream)?;
    conflicts::in_urls(&upstream)?;
    credentials::in_keys(&upstream)?;
    if upstream.auth.is_some() {
        upstream.headers.insert(header::AUTHORIZATION, HeaderValue::from_static(Auth::PLACEHOLDER));
    }
    let levels = Levels { defaults, tiers, preset: preset.as_ref(), own: node };
    upstream.policy = levels.policy(&upstream, None, None)?;
    upstream.routes = levels.routes(&upstream)?.into();
    conflicts::in_upstream(node, &upstream)?;
    Ok(upstream)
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
