//! A [`Keeper`] runs a [`Job`] on a thread of its own: at intervals, and whenever a request asks for it. So there is
//! one token request or JWKS fetch at a time, and no worker reads a file or signs anything.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

const INTERVAL: Duration = Duration::from_millis(200);
/// The longest wait for a job whose last attempt failed, since the next will probably take as long.
const MAX_WAIT_WHILE_FAILING: Duration = Duration::from_millis(500);

pub trait Job: Send + 'static {
    /// Why a request asks for it.
    type Demand: Send + 'static;

    /// Does whatever is due, which is usually nothing.
    fn run(&mut self, demand: Option<Self::Demand>) -> impl Future<Output = ()>;

    fn is_failing(&self) -> bool;
}

/// The thread ends when this is dropped.
pub struct Keeper<J: Job> {
    /// It holds one item for each waiting request.
    demands: mpsc::UnboundedSender<(J::Demand, oneshot::Sender<()>)>,
    is_failing: Arc<AtomicBool>,
}

impl<J: Job> Keeper<J> {
    pub fn start(mut job: J) -> Self {
        let (demands, mut receiver) = mpsc::unbounded_channel::<(J::Demand, oneshot::Sender<()>)>();
        let keeper = Self { demands, is_failing: Arc::default() };
        let is_failing = Arc::clone(&keeper.is_failing);
        let mut work = async move || {
            job.run(None).await;
            loop {
                is_failing.store(job.is_failing(), Relaxed);
                match timeout(INTERVAL, receiver.recv()).await {
                    Ok(Some((demand, done))) => {
                        job.run(Some(demand)).await;
                        done.send(()).ok();
                    }
                    Ok(None) => return,
                    Err(_) => job.run(None).await,
                }
            }
        };
        let run = move || match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => runtime.block_on(work()),
            Err(error) => tracing::error!("cannot renew credentials: {error}"),
        };
        if let Err(error) = std::thread::Builder::new().name("credentials".into()).spawn(run) {
            tracing::error!("cannot renew credentials: {error}");
        }
        keeper
    }

    /// Waits until the job has run for `demand`, or for `max_wait`, and gives whether it has. The job goes on anyway.
    pub async fn ask(&self, demand: J::Demand, mut max_wait: Duration) -> bool {
        if self.is_failing.load(Relaxed) {
            max_wait = max_wait.min(MAX_WAIT_WHILE_FAILING);
        }
        let (done, finished) = oneshot::channel();
        self.demands.send((demand, done)).is_ok() && timeout(max_wait, finished).await.is_ok()
    }
}
