//! The defaults that depend on where the process runs.

use super::cgroup;
use super::node::{Node, Value};
use crate::config::Config;
use crate::config::error::{ConfigError, Result};
use crate::policy::Source;

const MEBIBYTE: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, Default)]
pub struct Environment {
    /// Nothing outside a container reaches its loopback, and nothing else uses its memory.
    pub is_container: bool,
    pub memory_limit: Option<u64>,
}

impl Environment {
    pub fn find(is_container: bool) -> Self {
        Self { is_container, memory_limit: cgroup::memory_limit() }
    }

    /// The address of a listener that the user has not placed.
    pub fn default_address(self, port: u16) -> String {
        format!("{}:{port}", if self.is_container { "0.0.0.0" } else { "127.0.0.1" })
    }

    /// What takes the place of the fixed defaults in `usual`.
    pub(in crate::config) fn defaults(self, usual: &Config) -> Vec<Node> {
        let mut nodes = Vec::new();
        if self.is_container {
            let listener =
                |(key, port)| Node::new(key, &Source::Default, Value::literal(self.default_address(port)));
            nodes.extend([("listen", 8080), ("admin.listen", 9180)].map(listener));
        }
        // The other half is for connections, the allocator and the kernel's buffers.
        let half = self.memory_limit.map(|limit| (limit / 2 / MEBIBYTE).max(1));
        if let Some(half) = half.filter(|half| self.is_container || half * MEBIBYTE < usual.store.memory) {
            let source = Source::Flag("half of the cgroup's limit".into());
            nodes.push(Node::new("store.memory", &source, Value::literal(format!("{half}MiB"))));
        }
        nodes
    }

    /// Whether `config` listens on every interface without its user having said so.
    pub(in crate::config) fn opens(self, config: &Config) -> bool {
        self.is_container
            && config.settings.iter().any(|it| it.key == "listen" && it.source == Source::Default)
    }
}

/// For a proxy that listens on every interface by default. `upstreams` are the tables that `config` was read from.
pub fn refuse_credentials(config: &Config, upstreams: &[Node], is_running: bool) -> Result<()> {
    for upstream in &config.upstreams {
        // Whatever its name, a header that is kept out of the file is likely a secret.
        let headers = upstreams.iter().find(|it| it.key == *upstream.name).and_then(|it| it.get("headers"));
        let headers = headers.and_then(|it| it.table().ok()).unwrap_or_default();
        let has_secret = headers.iter().any(|it| it.text().is_ok_and(|text| text != it.shown()));
        if let Some(setting) = upstream.own_credentials(has_secret) {
            let cause = format!(
                "the upstream `{}` is called with the credentials in `{}`, and in a container the proxy listens \
                 on every interface by default; set `listen` (or STALEWAY_LISTEN) to 127.0.0.1:8080 for a \
                 sidecar, or to 0.0.0.0:8080 if only trusted clients can reach this container{}",
                upstream.name,
                setting.key,
                if is_running { ", and restart it" } else { "" },
            );
            return Err(ConfigError::at(&setting.source, cause));
        }
    }
    Ok(())
}
