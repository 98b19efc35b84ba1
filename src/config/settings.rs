//! [`Config`] holds the settings of the whole process, and its upstreams.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use ipnet::IpNet;

use super::intercept::InterceptSettings;
use super::reload::ConfigSources;
use super::{Address, RedisSettings};
use crate::policy::{Identity, Setting, Upstream};

/// A validated configuration.
#[derive(Debug)]
pub struct Config {
    pub(crate) listen: Address,
    pub(crate) tls: Option<Identity>,
    pub(crate) workers: usize,
    pub(crate) max_connections: usize,
    pub(crate) trusted_proxies: Vec<IpNet>,
    pub(crate) preserve_header_case: bool,
    pub(crate) access_log: Option<AccessLogTo>,
    pub(crate) otlp: bool,
    /// Only `staleway dev` reads it.
    pub(crate) cors: bool,
    pub(crate) intercept: InterceptSettings,
    pub(crate) admin: AdminSettings,
    pub(crate) store: StoreSettings,
    pub(crate) refresh: RefreshSettings,
    /// In the order to try them: those with a `host` first, then the longest mount first.
    pub(crate) upstreams: Vec<Arc<Upstream>>,
    /// The keys above as they may be shown, with their sources.
    pub(crate) settings: Vec<Setting>,
    pub(super) sources: ConfigSources,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AccessLogTo {
    Stdout,
    /// In place of standard output, where that belongs to a wrapped command.
    Stderr,
    File(PathBuf),
}

/// A secret to compare with. Only its digest is kept, and digests compare in constant time.
#[derive(Clone)]
pub struct Token(blake3::Hash);

impl Token {
    pub fn new(secret: &str) -> Self {
        Self(blake3::hash(secret.as_bytes()))
    }

    pub fn is(&self, secret: &str) -> bool {
        self.0 == Self::new(secret).0
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("***")
    }
}

#[derive(Clone, Debug, Default)]
pub struct AdminSettings {
    /// `None` is `off`.
    pub listen: Option<Address>,
    /// Whether the user chose the address. A busy default only earns a warning.
    pub chosen: bool,
    pub token: Option<Token>,
    /// Whether `/readyz` fails until each `warm` path has been tried.
    pub ready_after_warm: bool,
    /// Whether the API shows stored headers and bodies.
    pub show_bodies: bool,
}

#[derive(Clone, Debug, Default)]
pub struct StoreSettings {
    pub memory: u64,
    pub max_object: u64,
    pub disk: DiskSettings,
    pub redis: RedisSettings,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DiskSettings {
    /// `None` is no disk tier.
    pub path: Option<PathBuf>,
    pub size: u64,
    pub max_object: u64,
    /// Under `--offline`: no file is made, changed or removed.
    pub is_read_only: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct RefreshSettings {
    pub workers: usize,
    pub queue: usize,
}
