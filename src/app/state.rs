//! [`AppState`] holds the parts of a running proxy, reloads them, and gives the admin API access to them.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use http::{Request, Uri};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use crate::admin::{Control, Readiness};
use crate::cache::{Backend, Cache, Origin};
use crate::config::Config;
use crate::model::Purge;
use crate::proxy::{Probe, ProxyState, Router};
use crate::recording::Session;
use crate::server::{Http1Options, ServerTls};
use crate::telemetry::AccessLog;
use crate::tls::SetupError;
use crate::upstream::origin_for;

pub struct AppState {
    pub cache: Arc<Cache>,
    pub proxy: Arc<ProxyState>,
    pub tls: Option<ServerTls>,
    pub http1: Arc<Http1Options>,
    /// The config at start. Settings that need a restart keep these values.
    pub first_config: Arc<Config>,
    /// Where warming runs. Its lock keeps reloads apart.
    pub runtime: Mutex<Handle>,
    /// Under `record` and `replay`.
    pub recording: Option<Arc<Session>>,
    pub is_stopping: AtomicBool,
    /// Stays set, so that the `warm` paths of a reload do not take a serving proxy out of its load balancer.
    pub was_ready: AtomicBool,
}

pub fn origins(config: &Config) -> Result<Vec<Origin>, SetupError> {
    config.upstreams.iter().map(origin_for).collect()
}

pub fn http1_options(config: &Config) -> Arc<Http1Options> {
    let options = Http1Options {
        preserves_header_case: config.preserve_header_case,
        has_storage_tiers: config.store.disk.path.is_some() || config.store.redis.topology.is_some(),
        sends_interim: Default::default(),
    };
    options.sends_interim.set(forwards_1xx(config));
    Arc::new(options)
}

fn forwards_1xx(config: &Config) -> bool {
    config.upstreams.iter().any(|upstream| upstream.forward_1xx)
}

impl AppState {
    fn has_become_ready(&self) -> bool {
        if !self.config().admin.ready_after_warm || self.proxy.is_warm() {
            self.was_ready.store(true, Relaxed);
        }
        self.was_ready.load(Relaxed)
    }

    /// Everything that can fail comes before anything changes.
    fn switch(&self) -> Result<Vec<&'static str>, Box<dyn std::error::Error>> {
        if self.recording.is_some() {
            return Err("`record` and `replay` read their config only at the start".into());
        }
        let runtime = self.runtime.lock();
        let config = self.first_config.load_again()?;
        let needs_restart = config.needs_restart_from(&self.first_config);
        let config = Arc::new(config.listening_as(&self.first_config));
        let origins = origins(&config)?;
        let tls = config.tls.as_ref().map(ServerTls::new).transpose()?;

        for warning in config.warnings() {
            tracing::warn!("{warning}");
        }
        if let Some((listening, new)) = self.tls.as_ref().zip(tls) {
            listening.switch_to(&new);
        }
        let router = Router::new(Arc::clone(&config), origins, &self.cache, Some(&self.proxy.router()));
        // The old paths count, even if nobody has asked yet.
        self.has_become_ready();
        self.http1.sends_interim.set(forwards_1xx(&config));
        self.proxy.switch_to(router);
        runtime.spawn(self.proxy.keep_warm());
        Ok(needs_restart)
    }
}

impl Control for AppState {
    fn config(&self) -> Arc<Config> {
        Arc::clone(&self.proxy.router().config)
    }

    fn backends(&self) -> Vec<Arc<Backend>> {
        self.proxy.router().backends()
    }

    fn readiness(&self) -> Readiness {
        if self.is_stopping.load(Relaxed) {
            Readiness::Stopping
        } else if self.has_become_ready() {
            Readiness::Ready
        } else {
            Readiness::Warming
        }
    }

    fn reload(&self) -> Result<Vec<&'static str>, String> {
        // Log rotation sends the same signal, so the log is reopened even if the config is invalid.
        if let Some(Err(error)) = self.cache.telemetry.access_log.as_ref().map(AccessLog::reopen) {
            tracing::error!("cannot open the access log again, so it stays in the old file: {error}");
        }
        let reloaded = self.switch().map_err(|error| error.to_string());
        match &reloaded {
            Ok(keys) if keys.is_empty() => tracing::info!("reloaded the config"),
            Ok(keys) => tracing::warn!("reloaded the config, but these need a restart: {}", keys.join(", ")),
            Err(cause) => tracing::error!("the reload was refused, and nothing has changed: {cause}"),
        }
        reloaded
    }

    fn begin_test(&self, name: &str) -> Result<(), &'static str> {
        let session =
            self.recording.as_ref().ok_or("only `staleway record` and `staleway replay` have tests")?;
        session.begin_test(name);
        Ok(())
    }

    fn probe(&self, request: Request<Bytes>) -> Result<Probe, String> {
        self.proxy.router().probe(request)
    }

    fn purges_of(&self, uri: &Uri) -> Vec<Purge> {
        self.proxy.router().purges_of(uri)
    }
}
