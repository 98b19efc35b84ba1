//! The keys that concern the whole process.

use std::net::{Ipv4Addr, SocketAddr};

use super::keys::{Key, KeyReader, Kind, names, set, unknown};
use crate::config::error::{ConfigError, Result};
use crate::config::source::node::Node;
use crate::config::values::tls::check_pair;
use crate::config::{AccessLogTo, Address, Config, Environment, Token, Topology};
use crate::policy::{Setting, Source};

pub const KEYS: &[Key<Config>] = &[
    ProcessKey::new("listen", Kind::Text, "The address that clients connect to.", |config, node| {
        set(&mut config.listen, node.address()?)
    })
    .with_default("127.0.0.1:8080")
    .needs_restart(|new, old| new.listen != old.listen),
    ProcessKey::new(
        "workers",
        Kind::Integer,
        "The number of threads that serve requests.",
        |config, node| set(&mut config.workers, node.count(1, 1024)?),
    )
    .needs_restart(|new, old| new.workers != old.workers),
    ProcessKey::new(
        "max_connections",
        Kind::Integer,
        "The most client connections that are open at once.",
        |config, node| set(&mut config.max_connections, node.count(1, 10_000_000)?),
    )
    .with_default("50000")
    .needs_restart(|new, old| new.max_connections != old.max_connections),
    ProcessKey::new(
        "trusted_proxies",
        Kind::List,
        "Addresses or CIDRs whose `Forwarded` and `X-Forwarded-*` headers are trusted.",
        |config, node| {
            set(&mut config.trusted_proxies, node.words()?.iter().map(Node::network).collect::<Result<_>>()?)
        },
    ),
    ProcessKey::new(
        "preserve_header_case",
        Kind::Boolean,
        "Whether the names of HTTP/1 headers keep their letter case.",
        |config, node| set(&mut config.preserve_header_case, node.boolean()?),
    )
    .with_default("false")
    .needs_restart(|new, old| new.preserve_header_case != old.preserve_header_case),
    ProcessKey::new(
        "access_log",
        Kind::BooleanOrText,
        "`true` logs each request to standard output. A path appends to that file.",
        access_log,
    )
    .with_default("off")
    .needs_restart(|new, old| new.access_log != old.access_log),
    ProcessKey::new(
        "otlp",
        Kind::Boolean,
        "Whether spans are sent to an OpenTelemetry collector, as the `OTEL_*` variables direct.",
        |config, node| set(&mut config.otlp, node.boolean()?),
    )
    .with_default("false")
    .needs_restart(|new, old| new.otlp != old.otlp),
    ProcessKey::new(
        "cors",
        Kind::Boolean,
        "Whether `staleway dev` answers preflights, and lets pages on localhost read the responses.",
        |config, node| set(&mut config.cors, node.boolean()?),
    )
    .with_default("false")
    .needs_restart(|new, old| new.cors != old.cors),
    ProcessKey::new(
        "intercept",
        Kind::Boolean,
        "Whether the listener acts as `HTTPS_PROXY` and `HTTP_PROXY` for the upstreams.",
        |config, node| set(&mut config.intercept.is_on, node.boolean()?),
    )
    .with_default("false")
    .needs_restart(|new, old| new.intercept.is_on != old.intercept.is_on),
    ProcessKey::new(
        "intercept_ca",
        Kind::Text,
        "The directory of the CA that signs the certificates of intercepted hosts.",
        |config, node| set(&mut config.intercept.ca, Some(node.path()?)),
    )
    .needs_restart(|new, old| new.intercept.ca != old.intercept.ca),
    ProcessKey::new(
        "intercept_tunnel",
        Kind::List,
        "Globs of `host` or `host:port` that intercepted clients may reach untouched.",
        |config, node| set(&mut config.intercept.tunnel, node.host_globs()?),
    ),
    ProcessKey::new(
        "tls.cert",
        Kind::Text,
        "A PEM certificate chain. With it, `listen` serves HTTPS.",
        |config, node| set(&mut config.tls.get_or_insert_default().cert, node.certificates()?),
    )
    .table_needs_restart("tls", |new, old| new.tls.is_some() != old.tls.is_some()),
    ProcessKey::new(
        "tls.key",
        Kind::Text,
        "The unencrypted PEM private key of `tls.cert`.",
        |config, node| set(&mut config.tls.get_or_insert_default().key, node.private_key()?),
    ),
    ProcessKey::new(
        "admin.listen",
        Kind::OrOff(&Kind::Text),
        "The address of the admin listener.",
        admin_listen,
    )
    .with_default("127.0.0.1:9180")
    .needs_restart(|new, old| new.admin.listen != old.admin.listen),
    ProcessKey::new(
        "admin.token",
        Kind::Secret,
        "The bearer token for the admin API. Without one, only loopback peers may use it.",
        admin_token,
    ),
    ProcessKey::new(
        "admin.show_bodies",
        Kind::Boolean,
        "Whether the admin API shows the headers and bodies of entries.",
        |config, node| set(&mut config.admin.show_bodies, node.boolean()?),
    )
    .with_default("false"),
    ProcessKey::new(
        "admin.ready_after_warm",
        Kind::Boolean,
        "Whether `/readyz` fails until each `warm` path has been tried once.",
        |config, node| set(&mut config.admin.ready_after_warm, node.boolean()?),
    )
    .with_default("false"),
    ProcessKey::new("store.memory", Kind::Size, "The memory budget of the cache.", |config, node| {
        set(&mut config.store.memory, node.size()?)
    })
    .with_default("256MiB")
    .needs_restart(|new, old| new.store.memory != old.store.memory),
    ProcessKey::new(
        "store.max_object",
        Kind::Size,
        "The largest body that is stored in memory.",
        |config, node| set(&mut config.store.max_object, node.size()?),
    )
    .with_default("32MiB")
    .needs_restart(|new, old| new.store.max_object != old.store.max_object),
    ProcessKey::new("store.disk.path", Kind::Text, "The directory of the disk tier.", |config, node| {
        set(&mut config.store.disk.path, Some(node.path()?))
    })
    .table_needs_restart("store.disk", |new, old| new.store.disk != old.store.disk),
    ProcessKey::new(
        "store.disk.size",
        Kind::Size,
        "The most space that the disk tier uses.",
        |config, node| set(&mut config.store.disk.size, node.size()?),
    )
    .with_default("10GiB"),
    ProcessKey::new(
        "store.disk.max_object",
        Kind::Size,
        "The largest body that is stored on disk.",
        |config, node| set(&mut config.store.disk.max_object, node.size()?),
    )
    .with_default("2GiB"),
    ProcessKey::new("store.redis.url", Kind::Text, "The URL of a single Redis server.", |config, node| {
        set(&mut config.store.redis.topology, Some(Topology::Single(node.redis_url()?)))
    })
    .shown_by(Node::shown_redis)
    .table_needs_restart("store.redis", |new, old| new.store.redis != old.store.redis),
    ProcessKey::new(
        "store.redis.cluster",
        Kind::List,
        "The URLs of some nodes of a Redis Cluster.",
        |config, node| set(&mut config.store.redis.topology, Some(Topology::Cluster(node.redis_urls()?))),
    )
    .shown_by(Node::shown_redis),
    ProcessKey::new(
        "store.redis.sentinel",
        Kind::Table,
        "The Sentinel `nodes`, and the name of the `service` that they monitor.",
        |config, node| set(&mut config.store.redis.topology, Some(node.sentinel()?)),
    )
    .shown_by(Node::shown_redis),
    ProcessKey::new(
        "store.redis.prefix",
        Kind::Text,
        "The prefix of every Redis key. Instances with the same prefix share a cache.",
        |config, node| set(&mut config.store.redis.prefix, node.redis_prefix()?),
    )
    .with_default("staleway"),
    ProcessKey::new(
        "store.redis.username",
        Kind::Text,
        "The ACL user for the Redis data nodes.",
        |config, node| set(&mut config.store.redis.username, Some(node.text()?.into())),
    ),
    ProcessKey::new(
        "store.redis.password",
        Kind::Secret,
        "The password for the Redis data nodes.",
        |config, node| set(&mut config.store.redis.password, Some(node.text()?.into())),
    ),
    ProcessKey::new(
        "store.redis.ca_file",
        Kind::Text,
        "CA certificates to trust for Redis, instead of the system's.",
        |config, node| set(&mut config.store.redis.ca_file, Some(node.certificates()?)),
    ),
    ProcessKey::new(
        "store.redis.client_cert",
        Kind::Text,
        "A PEM certificate chain for mutual TLS with Redis.",
        |config, node| {
            set(&mut config.store.redis.identity.get_or_insert_default().cert, node.certificates()?)
        },
    ),
    ProcessKey::new(
        "store.redis.client_key",
        Kind::Text,
        "The private key of `client_cert`.",
        |config, node| set(&mut config.store.redis.identity.get_or_insert_default().key, node.private_key()?),
    ),
    ProcessKey::new(
        "store.redis.max_object",
        Kind::Size,
        "The largest body that is stored in Redis.",
        |config, node| set(&mut config.store.redis.max_object, node.size()?),
    )
    .with_default("32MiB"),
    ProcessKey::new(
        "refresh.workers",
        Kind::Integer,
        "The most background refreshes that run at once.",
        |config, node| set(&mut config.refresh.workers, node.count(1, 100_000)?),
    )
    .with_default("16")
    .needs_restart(|new, old| new.refresh.workers != old.refresh.workers),
    ProcessKey::new(
        "refresh.queue",
        Kind::Integer,
        "The most background refreshes that wait to run.",
        |config, node| set(&mut config.refresh.queue, node.count(0, 10_000_000)?),
    )
    .with_default("1024")
    .needs_restart(|new, old| new.refresh.queue != old.refresh.queue),
];

type ProcessKey = Key<Config>;

/// The top-level tables that hold upstream and policy keys.
pub const SECTIONS: [&str; 3] = ["defaults", "tiers", "upstreams"];

fn admin_listen(config: &mut Config, node: &Node) -> Result<()> {
    let off = matches!(node.text()?.to_ascii_lowercase().as_str(), "off" | "false");
    config.admin.listen = if off { None } else { Some(node.address()?) };
    config.admin.chosen = node.source != Source::Default;
    Ok(())
}

fn admin_token(config: &mut Config, node: &Node) -> Result<()> {
    match node.text()? {
        "" => Err(node.error("the token is empty; leave the key out to have none")),
        text if !text.bytes().all(|byte| matches!(byte, b' '..=b'~')) => {
            Err(node.error("a token must be printable ASCII, to fit in a header"))
        }
        text => set(&mut config.admin.token, Some(Token::new(text))),
    }
}

fn access_log(config: &mut Config, node: &Node) -> Result<()> {
    config.access_log = match (node.boolean(), node.text()?) {
        (Ok(false), _) => None,
        (Ok(true), _) | (_, "-" | "stdout") => Some(AccessLogTo::Stdout),
        _ => Some(AccessLogTo::File(node.path()?)),
    };
    Ok(())
}

fn with_defaults() -> Result<KeyReader<Config>> {
    let empty = Config {
        listen: Address::Tcp(SocketAddr::from((Ipv4Addr::LOCALHOST, 0))),
        tls: None,
        workers: std::thread::available_parallelism().map_or(1, usize::from),
        max_connections: 0,
        trusted_proxies: Vec::new(),
        preserve_header_case: false,
        access_log: None,
        otlp: false,
        cors: false,
        intercept: Default::default(),
        admin: Default::default(),
        store: Default::default(),
        refresh: Default::default(),
        upstreams: Vec::new(),
        settings: Vec::new(),
        sources: Default::default(),
    };
    KeyReader::with_defaults(KEYS, empty)
}

/// The error of each process key that has one.
pub fn errors(root: &[Node]) -> Result<Vec<ConfigError>> {
    let mut reader = with_defaults()?;
    let own = root.iter().filter(|node| !SECTIONS.contains(&node.key.as_str()));
    Ok(own.flat_map(|node| leaves(node, "")).filter_map(|node| read_leaf(&mut reader, &node).err()).collect())
}

/// Everything but the upstreams.
pub fn read(root: &[Node], environment: Environment) -> Result<Config> {
    let mut reader = with_defaults()?;
    for node in environment.defaults(&reader.target) {
        reader.read(&node)?;
    }
    for node in root.iter().filter(|node| !SECTIONS.contains(&node.key.as_str())) {
        for leaf in leaves(node, "") {
            read_leaf(&mut reader, &leaf)?;
        }
    }
    reader.record_computed("workers", reader.target.workers.to_string());
    check_pair(&reader.settings, "tls.cert", "tls.key")?;
    check_tier(root, &mut reader.settings, "disk", &["path"])?;
    check_tier(root, &mut reader.settings, "redis", &["url", "cluster", "sentinel"])?;
    check_pair(&reader.settings, "store.redis.client_cert", "store.redis.client_key")?;
    reader.target.store.redis.check(&reader.settings)?;
    Ok(Config { settings: reader.settings, ..reader.target })
}

/// A tier's table must say where the tier is, in one way. Without the table, its defaults are not shown.
fn check_tier(root: &[Node], settings: &mut Vec<Setting>, tier: &str, places: &[&str]) -> Result<()> {
    let Some(table) = root.iter().find(|node| node.key == "store").and_then(|store| store.get(tier)) else {
        settings.retain(|setting| !setting.key.starts_with(&format!("store.{tier}.")));
        return Ok(());
    };
    let needed = if places.len() > 1 { "exactly one of " } else { "" };
    // A flag or variable comes last, and overrides the file.
    let given: Vec<&Node> =
        table.table()?.iter().filter(|node| places.contains(&node.key.as_str())).collect();
    match given.split_last() {
        Some((last, overridden)) if overridden.is_empty() || !matches!(last.source, Source::File { .. }) => {
            settings.retain(|setting| {
                overridden.iter().all(|node| setting.key != format!("store.{tier}.{}", node.key))
            });
            Ok(())
        }
        _ => Err(table.error(format!("[store.{tier}] needs {needed}`{}`", places.join("`, `")))),
    }
}

/// The keys in and below `node`, under their dotted names. `prefix` is the name of the table that it stands in.
fn leaves(node: &Node, prefix: &str) -> Vec<Node> {
    let node = Node { key: format!("{prefix}{}", node.key), ..node.clone() };
    match node.table() {
        Ok(entries) if key_in_table(&node.key).is_some() => {
            entries.iter().flat_map(|entry| leaves(entry, &format!("{}.", node.key))).collect()
        }
        _ => vec![node],
    }
}

/// Some key of the table with this dotted name, if there is such a table.
fn key_in_table(table: &str) -> Option<&'static str> {
    names(KEYS).find(|name| name.strip_prefix(table).is_some_and(|rest| rest.starts_with('.')))
}

fn read_leaf(reader: &mut KeyReader<Config>, node: &Node) -> Result<()> {
    if reader.read(node)? {
        return Ok(());
    }
    if let Some(example) = key_in_table(&node.key) {
        return Err(node.error(format!("expected a table, as in `{example}`")));
    }
    match node.key.rsplit_once('.') {
        Some((table, _)) if key_in_table(table).is_some() => {
            Err(unknown(node, names(KEYS).filter(|name| name.starts_with(table))))
        }
        _ => Err(unknown(node, top_level().into_iter())),
    }
}

/// The keys and tables that may stand at the top of a file.
pub fn top_level() -> Vec<&'static str> {
    let mut names: Vec<_> = names(KEYS).filter_map(|name| name.split('.').next()).chain(SECTIONS).collect();
    names.dedup();
    names
}
