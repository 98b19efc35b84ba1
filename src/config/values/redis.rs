//! `[store.redis]`. An error quotes no URL, and none is shown with its login.

use std::fmt;
use std::path::PathBuf;

use redis::{ConnectionAddr, IntoConnectionInfo};

use crate::config::error::{ConfigError, Result};
use crate::config::source::node::Node;
use crate::policy::{Identity, Setting};

#[derive(Clone, Default, PartialEq, Eq)]
pub struct RedisSettings {
    /// `None` is no shared tier.
    pub topology: Option<Topology>,
    pub prefix: String,
    pub username: Option<String>,
    pub password: Option<String>,
    pub ca_file: Option<PathBuf>,
    pub identity: Option<Identity>,
    pub max_object: u64,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Topology {
    Single(String),
    Cluster(Vec<String>),
    Sentinel { nodes: Vec<String>, service: String },
}

impl fmt::Debug for RedisSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisSettings").field("prefix", &self.prefix).finish_non_exhaustive()
    }
}

impl RedisSettings {
    /// Certificates for a cleartext connection would promise a protection that is not there.
    pub(in crate::config) fn check(&self, settings: &[Setting]) -> Result<()> {
        let urls = match &self.topology {
            Some(Topology::Single(url)) => std::slice::from_ref(url),
            Some(Topology::Cluster(nodes) | Topology::Sentinel { nodes, .. }) => nodes,
            None => &[],
        };
        if urls.iter().all(|url| uses_tls(url)) {
            return Ok(());
        }
        let is_for_tls = |it: &&Setting| ["store.redis.ca_file", "store.redis.client_cert"].contains(&it.key);
        match settings.iter().find(is_for_tls) {
            Some(setting) => {
                Err(ConfigError::at(&setting.source, format!("`{}` needs rediss:// URLs", setting.key)))
            }
            None => Ok(()),
        }
    }
}

fn uses_tls(url: &str) -> bool {
    url.into_connection_info().is_ok_and(|info| matches!(info.addr(), ConnectionAddr::TcpTls { .. }))
}

impl Node {
    pub fn redis_url(&self) -> Result<String> {
        let text = self.text()?;
        let url = if text.contains(":/") { text.to_owned() } else { format!("redis://{text}") };
        if url.contains('#') || url.as_str().into_connection_info().is_err() {
            let form = "redis://[user:password@]host[:port][/database], or rediss:// for TLS";
            return Err(self.error(format!("expected {form}; percent-encode a password's punctuation")));
        }
        if url::Url::parse(&url).is_ok_and(|url| url.query_pairs().any(|(name, _)| name == "protocol")) {
            return Err(self.error("the protocol cannot be chosen"));
        }
        Ok(url)
    }

    pub fn redis_urls(&self) -> Result<Vec<String>> {
        let urls: Vec<String> = self.words()?.iter().map(Self::redis_url).collect::<Result<_>>()?;
        match urls.iter().filter(|url| uses_tls(url)).count() {
            _ if urls.is_empty() => Err(self.error("the list is empty")),
            secure if secure == 0 || secure == urls.len() => Ok(urls),
            _ => Err(self.error("either all URLs are rediss://, or none")),
        }
    }

    pub fn sentinel(&self) -> Result<Topology> {
        let malformed = || self.error("expected { nodes = [URLs], service = \"name\" }");
        self.table().map_err(|_| malformed())?;
        let [Some(nodes), Some(service)] = self.fields(["nodes", "service"])? else {
            return Err(malformed());
        };
        Ok(Topology::Sentinel { nodes: nodes.redis_urls()?, service: service.text()?.into() })
    }

    pub fn redis_prefix(&self) -> Result<String> {
        let prefix = self.text()?.trim_end_matches(':');
        if prefix.is_empty() || prefix.contains(['{', '}']) {
            return Err(self.invalid("cannot be a prefix: it must not be empty, or hold braces"));
        }
        Ok(prefix.into())
    }

    /// The servers' addresses alone.
    pub fn shown_redis(&self) -> String {
        let address = |url: &String| {
            let address =
                url.as_str().into_connection_info().map(|info| info.addr().to_string()).unwrap_or_default();
            format!("redis{}://{address}", if uses_tls(url) { "s" } else { "" })
        };
        let urls =
            self.redis_url().map(|url| vec![url]).or_else(|_| self.get("nodes").unwrap_or(self).redis_urls());
        let addresses = urls.unwrap_or_default().iter().map(address).collect::<Vec<_>>().join(", ");
        self.get("service").map_or(addresses.clone(), |service| format!("{} at {addresses}", service.shown()))
    }
}
