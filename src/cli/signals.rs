//! Waiting to be told to stop, or to reload.

use std::time::Duration;

use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::Exit;
use crate::Proxy;

/// After a second signal, the time in which unanswered writes may still invalidate and the store may close.
const ABORT_TIMEOUT: Duration = Duration::from_secs(2);

/// The main thread's runtime. The proxy has its own.
pub fn runtime() -> Result<Runtime, Exit> {
    tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Exit::failed)
}

fn catch(runtime: &Runtime, kind: SignalKind) -> Result<Signal, Exit> {
    let _inside = runtime.enter();
    signal(kind).map_err(|error| Exit::Failed(format!("cannot catch signals: {error}")))
}

pub fn hangups(runtime: &Runtime) -> Result<Signal, Exit> {
    catch(runtime, SignalKind::hangup())
}

/// SIGXFSZ kills by default. Once caught, which is for good, the write fails instead, as on a full disk.
pub fn survive_file_size_limit(runtime: &Runtime) -> Result<(), Exit> {
    catch(runtime, SignalKind::from_raw(signal_hook::consts::SIGXFSZ)).map(drop)
}

/// SIGINT and SIGTERM, caught from the moment that this is made.
pub struct StopSignals {
    streams: (Signal, Signal),
}

impl StopSignals {
    pub fn catch(runtime: &Runtime) -> Result<Self, Exit> {
        Ok(Self {
            streams: (catch(runtime, SignalKind::interrupt())?, catch(runtime, SignalKind::terminate())?),
        })
    }

    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.streams.0.recv() => {}
            _ = self.streams.1.recv() => {}
        }
    }

    /// Lets the proxy finish its requests, unless another signal says not to wait.
    pub async fn stop(&mut self, proxy: Proxy) {
        let (stopped, mut done) = tokio::sync::oneshot::channel();
        let abort = proxy.abort_token();
        std::thread::spawn(move || {
            proxy.stop();
            let _ = stopped.send(());
        });
        tokio::select! {
            _ = &mut done => return,
            () = self.next() => abort.cancel(),
        }
        drop(tokio::time::timeout(ABORT_TIMEOUT, done).await);
    }
}
