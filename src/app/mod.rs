//! Wiring: builds a running proxy from a config, and shuts it down.
//!
//! [`Proxy`] is the handle that owns the servers and the maintenance thread. `services` stacks the tower services
//! of each connection, and `AppState` holds what a reload replaces.

mod services;
mod state;

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use futures_util::FutureExt;

use self::services::Services;
use self::state::AppState;
use crate::admin::{Admin, Control};
use crate::cache::Cache;
use crate::config::{AccessLogTo, Address, AdminSettings, Config, Token};
use crate::model::{Clock, SystemClock};
use crate::proxy::intercept::{Interceptor, RunSecrets};
use crate::proxy::{ProxyState, Router, dev};
use crate::recording::Session;
use crate::server::{InheritedSockets, Listener, Server, ServerTls};
use crate::store::Store;
use crate::telemetry::{AccessLog, LogStyle, Telemetry, Tracer};
use crate::tls::{CertificateAuthority, SetupError};
use crate::upstream::{CollectorClient, note_own_listener};

/// Under the 30 seconds that Kubernetes gives a pod.
const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(25);
/// How long fetches and open requests may hold up the end, once a wrapped command has ended.
const AFTER_COMMAND_DEADLINE: Duration = Duration::from_secs(2);
const AFTER_COMMAND_POLL: Duration = Duration::from_millis(2);
const MAINTAIN_EVERY: Duration = Duration::from_secs(5);

/// A running proxy, on threads of its own.
///
/// ```no_run
/// let proxy = staleway::Proxy::start(staleway::Config::load("staleway.toml")?)?;
/// println!("listening on {:?}", proxy.local_addr());
/// proxy.stop();
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// Dropping it stops it too, but without waiting for open requests.
pub struct Proxy {
    server: Server,
    admin: Option<Server>,
    maintenance: Maintenance,
    pub(crate) running: Arc<AppState>,
}

/// What the command line and the tests choose, and a config does not.
pub struct StartOptions {
    pub clock: Arc<dyn Clock>,
    pub log_style: LogStyle,
    pub dev: Option<dev::Options>,
    /// They take the place of `listen` and `admin.listen`.
    pub sockets: InheritedSockets,
    /// Takes the place of the cache.
    pub recording: Option<Arc<Session>>,
    /// What a wrapped command is intercepted with, in place of the CA in `intercept_ca`.
    pub run_secrets: Option<RunSecrets>,
}

impl Default for StartOptions {
    fn default() -> Self {
        Self {
            clock: Arc::new(SystemClock::default()),
            log_style: LogStyle::default(),
            dev: None,
            sockets: Default::default(),
            recording: None,
            run_secrets: None,
        }
    }
}

impl Proxy {
    /// Returns once the listeners take connections. It needs no async runtime, and may be called inside one.
    pub fn start(config: Config) -> Result<Self, StartError> {
        Self::start_with(config, StartOptions::default())
    }

    pub(crate) fn start_with(config: Config, options: StartOptions) -> Result<Self, StartError> {
        let config = Arc::new(config);
        if config.intercept.is_on {
            match (options.sockets.clients.as_ref().and_then(Listener::local_addr), &config.listen) {
                (Some(address), _) | (None, &Address::Tcp(address)) => note_own_listener(address),
                (None, Address::Unix(_)) => {}
            }
        }
        let origins = state::origins(&config)?;
        let tls = config.tls.as_ref().map(ServerTls::new).transpose()?;
        let access_log = config.access_log.as_ref().map(|to| open_log(to, options.log_style)).transpose()?;
        let tracer = start_tracer(&config)?;
        let store = Store::open(&config.store, options.clock.clone()).map_err(StartError)?;
        let listener = options.sockets.clients.map_or_else(|| bind(&config.listen, "--listen"), Ok)?;
        let http1 = state::http1_options(&config);
        let listener = listener.with_max_connections(config.max_connections).with_http1(Arc::clone(&http1));
        let admin_listener = match options.sockets.admin {
            Some(inherited) => Some(inherited),
            None => bind_admin(&config.admin)?,
        };

        let cache = Cache::new(&config, options.clock, store, Telemetry::new(access_log, tracer));
        let proxy = ProxyState::new(cache.clone(), Router::new(config.clone(), origins, &cache, None));
        let interceptor =
            interceptor(&config, options.run_secrets, &proxy, &listener, admin_listener.as_ref())?;
        let services = Services { cache: cache.clone(), state: proxy.clone(), interceptor };
        let server = match (options.dev.map(Arc::new), options.recording.clone()) {
            (_, Some(session)) => {
                Server::start("worker", listener, tls.clone(), config.workers, move |peer| {
                    services::handler(services.intercepting(peer, services.recording_proxy(peer, &session)))
                })
            }
            (None, None) => Server::start("worker", listener, tls.clone(), config.workers, move |peer| {
                services::handler(services.intercepting(peer, services.proxy(peer)))
            }),
            (Some(dev), None) => {
                Server::start("worker", listener, tls.clone(), config.workers, move |peer| {
                    services::handler(services.intercepting(peer, services.dev_proxy(peer, &dev)))
                })
            }
        }?;
        server.runtime().spawn(proxy.keep_warm());
        let runtime = server.runtime().clone().into();
        let running = Arc::new(AppState {
            cache,
            proxy,
            tls,
            http1,
            first_config: config,
            runtime,
            recording: options.recording,
            is_stopping: false.into(),
            was_ready: false.into(),
        });
        let admin = admin_listener.map(|listener| serve_admin(listener, &running)).transpose()?;
        Ok(Self { server, admin, maintenance: Maintenance::start(running.cache.clone())?, running })
    }

    /// Reloads the config, and logs the result.
    pub(crate) fn reload(&self) {
        drop(self.running.reload());
    }

    /// Where clients connect, with the real port if the config said 0. `None` for a Unix socket.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.server.local_addr()
    }

    /// `None` if the admin listener is off or on a Unix socket, or if its default port was taken.
    pub fn admin_addr(&self) -> Option<SocketAddr> {
        self.admin.as_ref()?.local_addr()
    }

    /// Stops accepting, and blocks until the open requests and all writes are answered, for 25 seconds at most.
    pub fn stop(self) {
        self.stop_within(SHUTDOWN_DEADLINE);
    }

    /// Stops soon, but first gives fetches a moment to finish. A short command ends before the refresh that it
    /// started, and would otherwise be served the same stale response on every run.
    pub(crate) fn stop_after_command(self) {
        let deadline = Instant::now() + AFTER_COMMAND_DEADLINE;
        while Instant::now() < deadline {
            let activity = self.running.cache.activity();
            if activity.fetches == 0 && activity.refreshes == 0 {
                break;
            }
            thread::sleep(AFTER_COMMAND_POLL);
        }
        self.stop_within(deadline.saturating_duration_since(Instant::now()));
    }

    /// Cancelling it makes `stop` wait for no request or write.
    pub(crate) fn abort_token(&self) -> tokio_util::sync::CancellationToken {
        self.server.abort_token()
    }

    fn stop_within(self, grace: Duration) {
        self.running.is_stopping.store(true, Relaxed);
        if let Some(session) = &self.running.recording {
            session.drain();
        }
        let cache = Arc::clone(&self.running.cache);
        self.server.stop(grace, async move { cache.drain().await });
        drop(self.maintenance);
        if let Some(log) = &self.running.cache.telemetry.access_log {
            log.writer.finish();
        }
        if let Some(tracer) = &self.running.cache.telemetry.tracer {
            tracer.finish();
        }
    }
}

impl fmt::Debug for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Proxy")
            .field("listen", &self.local_addr())
            .field("admin", &self.admin_addr())
            .finish()
    }
}

fn interceptor(
    config: &Config,
    run_secrets: Option<RunSecrets>,
    state: &Arc<ProxyState>,
    listener: &Listener,
    admin_listener: Option<&Listener>,
) -> Result<Option<Arc<Interceptor>>, StartError> {
    if !config.intercept.is_on {
        return Ok(None);
    }
    let password = run_secrets.as_ref().map(|secrets| Token::new(&secrets.password));
    let authority = match run_secrets {
        Some(secrets) => secrets.authority,
        None => Arc::new(CertificateAuthority::open(config.intercept.ca.as_deref())?),
    };
    Ok(Some(Arc::new(Interceptor {
        state: Arc::clone(state),
        authority,
        password,
        listener: listener.local_addr(),
        admin_listener: admin_listener.and_then(Listener::local_addr),
    })))
}

fn bind(address: &Address, flag: &str) -> Result<Listener, StartError> {
    Listener::bind(address).map_err(|error| {
        StartError(format!("cannot listen on {address}: {error}; choose another with {flag}"))
    })
}

/// A second instance on one machine should still proxy, so only an address that the user chose must be free.
fn bind_admin(settings: &AdminSettings) -> Result<Option<Listener>, StartError> {
    match settings.listen.as_ref().map(|address| bind(address, "--admin")).transpose() {
        Err(error) if !settings.chosen => {
            tracing::warn!("running without an admin listener: {error}");
            Ok(None)
        }
        bound => bound,
    }
}

fn serve_admin(listener: Listener, running: &Arc<AppState>) -> io::Result<Server> {
    let admin = Admin::new(running.cache.clone(), running.clone());
    Server::start("control", listener, None, 1, move |peer| {
        let admin = admin.clone();
        move |request| admin.clone().respond(request, peer.address).map(Ok)
    })
}

fn start_tracer(config: &Config) -> Result<Option<Tracer>, StartError> {
    if !config.otlp {
        return Ok(None);
    }
    Tracer::start(CollectorClient::default(), config.tls.is_some())
        .map_err(|cause| StartError(format!("cannot send spans: {cause}")))
}

fn open_log(to: &AccessLogTo, style: LogStyle) -> Result<AccessLog, StartError> {
    match to {
        AccessLogTo::Stdout => Ok(AccessLog::to_stream(io::stdout(), style)?),
        AccessLogTo::Stderr => Ok(AccessLog::to_stream(io::stderr(), style)?),
        AccessLogTo::File(path) => AccessLog::to_file(path, style)
            .map_err(|error| StartError(format!("cannot open the access log {}: {error}", path.display()))),
    }
}

/// The thread that runs the store's periodic maintenance. Dropping it closes the store, which lets go of its directory.
struct Maintenance {
    cache: Arc<Cache>,
    _running: mpsc::Sender<()>,
}

impl Maintenance {
    fn start(cache: Arc<Cache>) -> io::Result<Self> {
        let (running, stopped) = mpsc::channel();
        let maintenance = Self { cache: cache.clone(), _running: running };
        thread::Builder::new().name("maintenance".into()).spawn(move || {
            while stopped.recv_timeout(MAINTAIN_EVERY) == Err(mpsc::RecvTimeoutError::Timeout) {
                cache.store.maintain();
            }
        })?;
        Ok(maintenance)
    }
}

impl Drop for Maintenance {
    fn drop(&mut self) {
        // The workers have stopped. This takes a thread of its own, since the caller may be inside a runtime.
        let finish_writes = || -> io::Result<()> {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
            runtime.block_on(self.cache.finish_dropped_writes());
            Ok(())
        };
        let finished = thread::scope(|scope| {
            thread::Builder::new().spawn_scoped(scope, finish_writes)?.join().unwrap_or(Ok(()))
        });
        if let Err(error) = finished {
            tracing::error!("cannot invalidate for the writes that were still under way: {error}");
        }
        self.cache.store.close();
    }
}

/// Why the proxy could not start. The message names the address or the file.
#[derive(Debug)]
pub struct StartError(String);

impl fmt::Display for StartError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for StartError {}

impl From<SetupError> for StartError {
    fn from(error: SetupError) -> Self {
        Self(error.0)
    }
}

impl From<io::Error> for StartError {
    fn from(error: io::Error) -> Self {
        Self(format!("cannot start the proxy's threads: {error}"))
    }
}
