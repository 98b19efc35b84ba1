//! One instance of the simulated fleet. It has a runtime of its own, so that a restart drops its tasks.

use std::sync::Arc;

use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;

use super::Findings;
use super::api::Api;
use super::client::{Client, Promises};
use crate::cache::{Backend, Cache};
use crate::config::Config;
use crate::model::SystemClock;
use crate::store::Store;
use crate::telemetry::Telemetry;

const UPSTREAM: &str = "[upstreams.api]
url = 'http://api.test'
ttl = '1h'
error_when = { json = '/error', exists = true }
routes = [{ path = '/pages', pages = { param = 'cursor', next = '/next' } }]
collections = [{ path = '/items', item = '/items/{id}' }]";

pub struct Instance {
    config: Config,
    client: Client,
    runtime: Runtime,
    requests: Vec<JoinHandle<()>>,
    _directory: TempDir,
}

fn runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap()
}

fn open(config: &Config, api: &Arc<Api>) -> (Arc<Cache>, Arc<Backend>) {
    let clock = Arc::new(SystemClock::default());
    let store = Store::open(&config.store, clock.clone()).unwrap();
    let cache = Cache::new(config, clock, store, Telemetry::default());
    let backend = Backend::new(Arc::clone(&config.upstreams[0]), api.service(), &cache, 0);
    (cache, Arc::new(backend))
}

impl Instance {
    /// `redis` are the keys of `[store.redis]`.
    pub fn new(redis: &str, api: &Arc<Api>, findings: &Arc<Findings>) -> Self {
        let directory = TempDir::new().unwrap();
        let path = directory.path().display();
        let config =
            Config::from_toml(&format!("{UPSTREAM}\n[store.disk]\npath = '{path}'\n[store.redis]\n{redis}"))
                .unwrap();
        let (cache, backend) = open(&config, api);
        let promises = Arc::new(Promises::default());
        let client =
            Client { cache, backend, api: Arc::clone(api), promises, findings: Arc::clone(findings) };
        Self { config, client, runtime: runtime(), requests: Vec::new(), _directory: directory }
    }

    pub fn client(&self) -> Client {
        self.client.clone()
    }

    pub fn spawn(&mut self, request: impl Future<Output = ()> + Send + 'static) {
        self.requests.push(self.runtime.spawn(request));
    }

    pub fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(work)
    }

    pub fn finish_requests(&mut self) {
        for request in std::mem::take(&mut self.requests) {
            self.runtime.block_on(request).unwrap();
        }
    }

    /// Empties memory, so that the next reads go to the disk and to Redis.
    pub fn forget(&self) {
        self.client.cache.store.maintain();
        self.client.cache.store.forget();
    }

    /// Stops as at the shutdown deadline, and starts again on the same disk.
    pub fn restart(&mut self) {
        self.requests.retain(JoinHandle::is_finished);
        self.finish_requests();
        self.runtime = runtime();
        self.runtime.block_on(self.client.cache.finish_dropped_writes());
        self.client.cache.store.close();
        self.client.note_dropped_writes();
        (self.client.cache, self.client.backend) = open(&self.config, &self.client.api);
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        self.client.cache.store.close();
    }
}
