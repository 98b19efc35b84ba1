use std::net::SocketAddr;
use std::sync::Arc;

use serde_json::Value;
use staleway::test_support::{self, ManualClock};
use staleway::{Config, Proxy};
use tempfile::NamedTempFile;

use crate::support::{Binary, Port, Request, eventually};

pub struct Instance {
    addr: SocketAddr,
    admin: Port,
    proxy: Option<Proxy>,
    program: Option<Binary>,
}

impl Instance {
    pub fn in_process(config: &str, clock: &Arc<ManualClock>) -> Self {
        let admin = Port::reserve();
        let config = format!("listen = '127.0.0.1:0'\n{config}[admin]\nlisten = '{}'", admin.addr);
        let config = Config::from_toml(&config).expect("a valid config");
        let proxy = test_support::start_with_clock(config, clock.clone()).expect("the proxy to start");
        Self { addr: proxy.local_addr().expect("a listener"), admin, proxy: Some(proxy), program: None }
    }

    /// The real program, on the real clock.
    pub fn spawn(config: &str) -> Self {
        let (admin, file) = (Port::reserve(), NamedTempFile::new().expect("a file"));
        std::fs::write(&file, config).expect("a config file");
        let flags = ["--admin", &admin.addr.to_string(), "--log-level", "debug", "--config"];
        let program = Binary::start(Binary::command().args(flags).arg(file.path()));
        eventually("both listeners are up", || program.log().contains("listening"));
        Self { addr: program.addr(), admin, proxy: None, program: Some(program) }
    }

    pub fn program(&self) -> &Binary {
        self.program.as_ref().expect("a process of its own")
    }

    pub fn request(&self, method: &str, target: &str) -> Request {
        Request::new(self.addr, method, target)
    }

    pub fn get(&self, target: &str) -> Request {
        self.request("GET", target)
    }

    #[track_caller]
    pub fn page(&self, target: &str) -> String {
        Request::new(self.admin.addr, "GET", target).send().text()
    }

    #[track_caller]
    pub fn purge(&self, fields: Value) -> Value {
        Request::new(self.admin.addr, "POST", "/api/purge").body(fields.to_string()).send().status(200).json()
    }

    /// The metric `staleway_redis_NAME`.
    #[track_caller]
    pub fn metric(&self, name: &str) -> f64 {
        let (page, start) = (self.page("/metrics"), format!("staleway_redis_{name} "));
        page.lines().find_map(|line| line.strip_prefix(&start)?.parse().ok()).expect(&page)
    }

    #[track_caller]
    pub fn counts(&self, name: &str, least: u32) {
        eventually(&format!("{name} is {least}"), || self.metric(name) >= least.into());
    }

    /// Waits until what `fetch` stores is in Redis.
    #[track_caller]
    pub fn shares(&self, fetch: impl FnOnce()) {
        let before = self.metric("writes_total") as u32;
        fetch();
        self.counts("writes_total", before + 1);
    }

    #[track_caller]
    pub fn has_contact(&self, wanted: bool) {
        eventually(&format!("contact with Redis is {wanted}"), || {
            (self.metric("connected") == 1.0) == wanted
        });
    }

    #[track_caller]
    pub fn connected(self) -> Self {
        self.has_contact(true);
        self
    }

    /// Waits until memory has no copy, without asking for one.
    #[track_caller]
    pub fn loses(&self, url: &str) {
        eventually(&format!("{url} is gone"), || !self.page("/api/entries").contains(&format!("\"{url}\"")));
    }

    #[track_caller]
    pub fn settle(&self) {
        eventually("the proxy is idle", || {
            let activity = test_support::activity(self.proxy.as_ref().expect("a proxy in this process"));
            activity.fetches + activity.refreshes == 0
        });
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        self.proxy.take().into_iter().for_each(Proxy::stop);
    }
}
