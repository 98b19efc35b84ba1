use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use staleway::test_support::{self, Activity, ManualClock};
use staleway::{Config, Proxy};

use super::{Origin, Pending, Reply, Request, eventually};

/// The proxy, in this process, in front of an origin of its own.
pub struct Rig {
    pub origin: Origin,
    pub clock: Arc<ManualClock>,
    /// What the next start reads.
    pub toml: String,
    /// None while it is stopped.
    proxy: Option<Proxy>,
}

impl Rig {
    /// On default settings.
    #[track_caller]
    pub fn new() -> Self {
        Self::with("")
    }

    /// With these keys in the table of the one upstream, `api`. Other tables may follow them.
    #[track_caller]
    pub fn with(keys: &str) -> Self {
        Self::from_toml(&format!("[upstreams.api]\nurl = '{{origin}}'\n{keys}"))
    }

    /// From a whole config, in which `{origin}` stands for the origin's URL. Unless the config sets them,
    /// the proxy listens on a free port and the admin listener is off.
    #[track_caller]
    pub fn from_toml(toml: &str) -> Self {
        let origin = Origin::start();
        let mut toml = toml.replace("{origin}", &origin.url());
        if !toml.parse::<toml::Table>().expect("TOML").contains_key("listen") {
            toml.insert_str(0, "listen = '127.0.0.1:0'\n");
        }
        if !toml.contains("[admin]") {
            toml.push_str("\n[admin]\nlisten = 'off'\n");
        }
        let mut rig = Self { origin, clock: ManualClock::new(), toml, proxy: None };
        rig.restart();
        rig
    }

    pub fn stop(&mut self) {
        self.proxy.take().into_iter().for_each(Proxy::stop);
    }

    /// Stops with no time to finish anything, as when the shutdown deadline has passed.
    pub fn stop_at_once(&mut self) {
        self.proxy = None;
    }

    /// Stops the proxy if it runs, and starts another at the same time of day.
    #[track_caller]
    pub fn restart(&mut self) {
        self.restart_at(self.time(0));
    }

    #[track_caller]
    pub fn restart_at(&mut self, time: SystemTime) {
        self.stop();
        self.clock = ManualClock::at(time);
        let config = Config::from_toml(&self.toml).expect("a valid config");
        self.proxy =
            Some(test_support::start_with_clock(config, self.clock.clone()).expect("the proxy to start"));
    }

    pub fn proxy(&self) -> &Proxy {
        self.proxy.as_ref().expect("a running proxy")
    }

    pub fn addr(&self) -> SocketAddr {
        self.proxy().local_addr().expect("a TCP listener")
    }

    pub fn url(&self, target: &str) -> String {
        format!("http://{}{target}", self.addr())
    }

    pub fn request(&self, method: &str, target: &str) -> Request {
        Request::new(self.addr(), method, target)
    }

    pub fn get(&self, target: &str) -> Request {
        self.request("GET", target)
    }

    /// Scripts the reply, and asserts that fetching it stores it.
    #[track_caller]
    pub fn prime(&self, target: &str, reply: Reply) {
        self.origin.reply(reply);
        self.get(target).send().stored();
        self.settle();
    }

    /// Starts the requests in order, each once the one before is waiting for a head.
    #[track_caller]
    pub fn queue_up<const N: usize>(&self, requests: [Request; N]) -> [Pending; N] {
        requests.map(|request| {
            let before = self.activity().waiters;
            let pending = request.start();
            eventually("the client waits for a fetch", || self.activity().waiters > before);
            pending
        })
    }

    /// Moves the clock that entries age by. Timeouts run on real time.
    pub fn advance(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }

    /// This many seconds from now, by the proxy's clock.
    pub fn time(&self, offset: i64) -> SystemTime {
        let (now, distance) = (self.clock.system_time(), Duration::from_secs(offset.unsigned_abs()));
        if offset < 0 { now - distance } else { now + distance }
    }

    /// [`Self::time`] as an HTTP date.
    pub fn date(&self, offset: i64) -> String {
        httpdate::fmt_http_date(self.time(offset))
    }

    pub fn activity(&self) -> Activity {
        test_support::activity(self.proxy())
    }

    /// Waits until no fetch or refresh is under way.
    #[track_caller]
    pub fn settle(&self) {
        eventually("the proxy is idle", || {
            let activity = self.activity();
            activity.fetches == 0 && activity.refreshes == 0
        });
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        // First, so that no held reply keeps the proxy from stopping.
        self.origin.go_down();
        self.stop();
    }
}
