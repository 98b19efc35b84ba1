//! The settings of interception, and the upstreams that it makes for the hosts in `intercept_hosts`.

use std::path::PathBuf;

use super::error::{ConfigError, Result};
use super::schema::layers::Layers;
use super::schema::policy_tiers::Tiers;
use super::schema::upstream_keys;
use super::source::node::{Node, Value};
use super::{Address, Config, Mode};
use crate::http::hosts::{HostGlob, HostPort, HostSet};
use crate::policy::{Setting, Source, Upstream};

/// The upstream keys that are meant for the upstream's own host alone.
const OWN_HOST_KEYS: [&str; 11] = [
    "url",
    "replicas",
    "fallbacks",
    "headers",
    "auth",
    "client_cert",
    "client_key",
    "tls_server_name",
    "warm",
    "warm_headers",
    "intercept_hosts",
];

#[derive(Clone, Debug, Default)]
pub struct InterceptSettings {
    pub is_on: bool,
    /// `None` is the default directory.
    pub ca: Option<PathBuf>,
    pub tunnel: HostSet,
}

/// What the config's upstreams were read from. It may hold secrets.
pub(super) struct UpstreamTables {
    pub tables: Vec<Node>,
    pub defaults: Layers,
    pub tiers: Tiers,
}

impl Config {
    /// Whether `intercept_tunnel` lets a client reach `server`. `staleway replay` opens no connection at all.
    pub(crate) fn tunnels_to(&self, server: &HostPort) -> bool {
        self.sources.inputs.mode != Mode::TestReplay && self.intercept.tunnel.contains(server)
    }

    pub(super) fn intercept_warnings(&self) -> Vec<String> {
        let is_public =
            matches!(self.listen, Address::Tcp(address) if !address.ip().to_canonical().is_loopback());
        let of_upstreams = self.upstreams.iter().flat_map(|upstream| &upstream.settings);
        let mut warnings = Vec::new();
        for Setting { key, source, .. } in self.settings.iter().chain(of_upstreams) {
            if !key.starts_with("intercept_") || matches!(source, Source::Preset(_)) {
                continue;
            }
            if !self.intercept.is_on {
                warnings.push(format!(
                    "{source}: `{key}` has no effect without --intercept or `intercept = true`"
                ));
            } else if is_public && *key == "intercept_tunnel" {
                warnings.push(format!(
                    "{source}: whoever can reach {} can connect to the hosts in `{key}`",
                    self.listen
                ));
            }
        }
        warnings
    }

    /// `upstream` as it would be at `origin`, such as `https://other.example.com`, and without its credentials. It
    /// keeps its name, mount and base path. The URL enters the cache key, as any upstream's does.
    pub(crate) fn upstream_at(&self, upstream: &Upstream, origin: &str) -> Result<Upstream> {
        let unknown = || ConfigError::new(format!("there is no upstream `{}`", upstream.name));
        let UpstreamTables { tables, defaults, tiers } =
            self.sources.upstreams.as_ref().ok_or_else(unknown)?;
        let own = tables.iter().find(|table| table.key == *upstream.name).ok_or_else(unknown)?;

        let mut keys = own.table()?.to_vec();
        keys.retain(|node| !OWN_HOST_KEYS.contains(&node.key.as_str()));
        // A base path may hold a secret, so it is not shown.
        let text = format!("{origin}{}", upstream.endpoint.base_path);
        keys.push(Node::new("url", &own.source, Value::Scalar { text, shown: origin.into(), quoted: true }));
        upstream_keys::read(&Node::new(&own.key, &own.source, Value::Table(keys)), defaults, tiers)
    }
}

impl Node {
    pub fn host_globs(&self) -> Result<HostSet> {
        let mut globs = Vec::new();
        for word in self.words()? {
            let complaint = "is not a host or host:port, such as api.example.com or *.example.com:8443";
            globs.push(HostGlob::parse(word.text()?).ok_or_else(|| word.invalid(complaint))?);
        }
        Ok(HostSet(globs))
    }
}
