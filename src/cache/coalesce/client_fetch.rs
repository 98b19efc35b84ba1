//! A fetch that a client has started.
//!
//! A [`ClientFetch`] begins in its client's task, and a small response needs no other. It moves to a task of its own if
//! the body goes on after the head, or if the client stops waiting. That task cancels it once its flight is unwanted.

use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::Poll;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::runtime::Handle;

use super::{Flight, FlightKey, Leader, abandon, lead};
use crate::cache::fetch::Conditions;
use crate::cache::{Cache, CacheRequest};
use crate::model::Entry;

pub struct ClientFetch<'a> {
    cache: &'a Arc<Cache>,
    request: &'a Arc<CacheRequest>,
    flight: Arc<Flight>,
    key: Option<FlightKey>,
    /// The leader's work, until it has ended.
    work: Option<BoxFuture<'static, ()>>,
}

impl<'a> ClientFetch<'a> {
    /// `old` is the entry to confirm or replace.
    pub fn new(
        cache: &'a Arc<Cache>,
        request: &'a Arc<CacheRequest>,
        leader: Leader,
        old: Option<Arc<Entry>>,
        conditions: Conditions,
    ) -> Self {
        let flight = Arc::clone(leader.flight());
        let key = leader.key();
        let work = lead::for_client(leader, Arc::clone(request), old, conditions);
        // A panic drops the leader, which fails the flight. The client's task must live to say so.
        let work = AssertUnwindSafe(work).catch_unwind().map(drop);
        Self { cache, request, flight, key, work: Some(Box::pin(work)) }
    }

    /// Runs the fetch until the flight has its result. Only the fetch sets that, so nothing else has to wake this.
    pub async fn run_until_head(&mut self) {
        let mut waiting = None;
        poll_fn(|cx| {
            self.work.take_if(|work| work.as_mut().poll(cx).is_ready());
            if self.flight.result.initialized() {
                return Poll::Ready(());
            }
            // The client counts as waiting only once its fetch has started, and has its place in any queue.
            waiting.get_or_insert_with(|| self.cache.tasks.waiting.enter());
            Poll::Pending
        })
        .await;
    }
}

impl Drop for ClientFetch<'_> {
    fn drop(&mut self) {
        // Without a runtime, the process is stopping.
        if let Some(work) = self.work.take()
            && Handle::try_current().is_ok()
        {
            let cache = Arc::clone(self.cache);
            let request = Arc::clone(self.request);
            let flight = Arc::clone(&self.flight);
            let key = self.key;
            self.cache.tasks.spawn(async move {
                tokio::select! {
                    biased;
                    () = work => {}
                    () = abandon::until_unwanted(&cache, &request, &flight, key) => {
                        tracing::debug!(url = &*request.resource.url, "fetch cancelled: its clients have left");
                    }
                }
            });
        }
    }
}
