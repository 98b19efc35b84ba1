//! The keys that concern the whole process.

use std::net::{Ipv4Addr, SocketAddr};

use super::keys::{Key, KeyReader, names, set, unknown};
use crate::config::error::Result;
use crate::config::source::node::Node;
use crate::config::values::tls::check_pair;
use crate::config::{AccessLogTo, Address, Config, Environment, Token, Topology};
use crate::policy::{Setting, Source};

pub const KEYS: &[Key<Config>] = &[
    ProcessKey::new("listen", |c, n| set(&mut c.listen, n.address()?)).or("127.0.0.1:8080"),
    ProcessKey::new("workers", |c, n| set(&mut c.workers, n.count(1, 1024)?)),
    ProcessKey::new("max_connections", |c, n| set(&mut c.max_connections, n.count(1, 10_000_000)?))
        .or("50000"),
    ProcessKey::new("trusted_proxies", |c, n| {
        set(&mut c.trusted_proxies, n.words()?.iter().map(Node::network).collect::<Result<_>>()?)
    }),
    ProcessKey::new("access_log", access_log).or("off"),
    ProcessKey::new("tls.cert", |c, n| set(&mut c.tls.get_or_insert_default().cert, n.certificates()?)),
    ProcessKey::new("tls.key", |c, n| set(&mut c.tls.get_or_insert_default().key, n.private_key()?)),
    ProcessKey::new("admin.listen", admin_listen).or("127.0.0.1:9180"),
    ProcessKey::new("admin.token", admin_token).shown_by(|_| "***".into()),
    ProcessKey::new("store.memory", |c, n| set(&mut c.store.memory, n.size()?)).or("256MiB"),
    ProcessKey::new("store.max_object", |c, n| set(&mut c.store.max_object, n.size()?)).or("32MiB"),
    ProcessKey::new("store.disk.path", |c, n| set(&mut c.store.disk.path, Some(n.path()?))),
    ProcessKey::new("store.disk.size", |c, n| set(&mut c.store.disk.size, n.size()?)).or("10GiB"),
    ProcessKey::new("store.disk.max_object", |c, n| set(&mut c.store.disk.max_object, n.size()?)).or("2GiB"),
    ProcessKey::new("store.redis.url", |c, n| {
        set(&mut c.store.redis.topology, Some(Topology::Single(n.redis_url()?)))
    })
    .shown_by(Node::shown_redis),
    ProcessKey::new("store.redis.cluster", |c, n| {
        set(&mut c.store.redis.topology, Some(Topology::Cluster(n.redis_urls()?)))
    })
    .shown_by(Node::shown_redis),
    ProcessKey::new("store.redis.sentinel", |c, n| set(&mut c.store.redis.topology, Some(n.sentinel()?)))
        .shown_by(Node::shown_redis),
    ProcessKey::new("store.redis.prefix", |c, n| set(&mut c.store.redis.prefix, n.redis_prefix()?))
        .or("staleway"),
    ProcessKey::new("store.redis.username", |c, n| set(&mut c.store.redis.username, Some(n.text()?.into()))),
    ProcessKey::new("store.redis.password", |c, n| set(&mut c.store.redis.password, Some(n.text()?.into())))
        .shown_by(|_| "***".into()),
    ProcessKey::new("store.redis.ca_file", |c, n| set(&mut c.store.redis.ca_file, Some(n.certificates()?))),
    ProcessKey::new("store.redis.client_cert", |c, n| {
        set(&mut c.store.redis.identity.get_or_insert_default().cert, n.certificates()?)
    }),
    ProcessKey::new("store.redis.client_key", |c, n| {
        set(&mut c.store.redis.identity.get_or_insert_default().key, n.private_key()?)
    }),
    ProcessKey::new("store.redis.max_object", |c, n| set(&mut c.store.redis.max_object, n.size()?))
        .or("32MiB"),
    ProcessKey::new("refresh.workers", |c, n| set(&mut c.refresh.workers, n.count(1, 100_000)?)).or("16"),
    ProcessKey::new("refresh.queue", |c, n| set(&mut c.refresh.queue, n.count(0, 10_000_000)?)).or("1024"),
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

/// Everything but the upstreams.
pub fn read(root: &[Node], environment: Environment) -> Result<Config> {
    let blank = Config {
        listen: Address::Tcp(SocketAddr::from((Ipv4Addr::LOCALHOST, 0))),
        tls: None,
        workers: std::thread::available_parallelism().map_or(1, usize::from),
        max_connections: 0,
        trusted_proxies: Vec::new(),
        access_log: None,
        admin: Default::default(),
        store: Default::default(),
        refresh: Default::default(),
        upstreams: Vec::new(),
        settings: Vec::new(),
        sources: Default::default(),
    };
    let mut reader = KeyReader::with_defaults(KEYS, blank)?;
    for node in environment.defaults(&reader.target) {
        reader.read(&node)?;
    }
    for node in root.iter().filter(|node| !SECTIONS.contains(&node.key.as_str())) {
        read_node(&mut reader, node, "")?;
    }
    reader.settle("workers", reader.target.workers.to_string());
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
    // A flag or variable stands last, and beats the file.
    let given: Vec<&Node> =
        table.table()?.iter().filter(|node| places.contains(&node.key.as_str())).collect();
    match given.split_last() {
        Some((last, beaten)) if beaten.is_empty() || !matches!(last.source, Source::File { .. }) => {
            settings.retain(|setting| {
                beaten.iter().all(|node| setting.key != format!("store.{tier}.{}", node.key))
            });
            Ok(())
        }
        _ => Err(table.error(format!("[store.{tier}] needs {needed}`{}`", places.join("`, `")))),
    }
}

/// `prefix` is the dotted name of the table that `node` stands in.
fn read_node(reader: &mut KeyReader<Config>, node: &Node, prefix: &str) -> Result<()> {
    let node = Node { key: format!("{prefix}{}", node.key), ..node.clone() };
    if reader.read(&node)? {
        return Ok(());
    }
    let table = format!("{}.", node.key);
    if let Some(example) = names(KEYS).find(|name| name.starts_with(&table)) {
        let entries = node.table().map_err(|_| node.error(format!("expected a table, as in `{example}`")))?;
        return entries.iter().try_for_each(|entry| read_node(reader, entry, &table));
    }
    if prefix.is_empty() {
        return Err(unknown(&node, top_level().into_iter()));
    }
    Err(unknown(&node, names(KEYS).filter(|name| name.starts_with(prefix))))
}

/// The keys and tables that may stand at the top of a file.
pub fn top_level() -> Vec<&'static str> {
    let mut names: Vec<_> = names(KEYS).filter_map(|name| name.split('.').next()).chain(SECTIONS).collect();
    names.dedup();
    names
}
