//! What makes an HTTP/2 hit cheap. The [`EagerExecutor`] answers it without a task of its own, and a
//! [`Gathered`] connection sends the frames of all responses that are ready in one write.

mod frames;
mod gather;

use std::panic::AssertUnwindSafe;
use std::task::{Context, Waker};

use futures_util::FutureExt;

pub use self::gather::Gathered;

/// Polls a stream's future once, and spawns it only if it has to wait.
#[derive(Clone, Copy)]
pub struct EagerExecutor;

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for EagerExecutor {
    fn execute(&self, future: F) {
        // A panic must end only its own stream, as it would in a task.
        let mut future = Box::pin(AssertUnwindSafe(future).catch_unwind());
        // A new task polls its future at once, so no wake-up is lost with this waker.
        if future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            tokio::spawn(future);
        }
    }
}
