//! Kept-alive HTTP/1 connections in cleartext, where the pool is a large part of a request's cost.
//! hyper-util's hashes, clones and boxes for each request, since it serves any number of hosts and protocols.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, sleep_until};

use crate::model::FetchError;
use crate::upstream::connect::Destination;
use crate::upstream::errors;
use crate::upstream::pool::{IDLE_TIMEOUT, MAX_HEADERS, MAX_HTTP1_BUFFER, Protocol, SendError};
use crate::upstream::request_body::OutgoingBody;

type Sender = SendRequest<OutgoingBody>;

pub struct Http1Pool {
    queues: Mutex<Queues>,
    expiry_task: AbortHandle,
}

#[derive(Default)]
struct Queues {
    /// Each with the time since when it has waited for a request, the latest last.
    connections: Vec<(Sender, Instant)>,
    /// Those that found none, and are connecting.
    requests: VecDeque<oneshot::Sender<Sender>>,
}

impl Http1Pool {
    pub fn new() -> Arc<Self> {
        Arc::new_cyclic(|watched: &Weak<Self>| {
            let watched = watched.clone();
            let expiry_task = tokio::spawn(async move {
                // On another thread, this may start before `new` has ended.
                sleep(IDLE_TIMEOUT).await;
                while let Some(next) = watched.upgrade().map(|idle| idle.close_expired()) {
                    sleep_until(next).await;
                }
            });
            Self { queues: Mutex::default(), expiry_task: expiry_task.abort_handle() }
        })
    }

    /// Gives the time at which to do so again.
    fn close_expired(&self) -> Instant {
        let (connections, now) = (&mut self.queues.lock().connections, Instant::now());
        connections.retain(|(_, since)| now < *since + IDLE_TIMEOUT);
        connections.first().map_or(now, |(_, since)| *since) + IDLE_TIMEOUT
    }

    fn enqueue(&self, request: oneshot::Sender<Sender>) {
        let requests = &mut self.queues.lock().requests;
        // Where no connection ever comes back, nothing else clears these away.
        while requests.front().is_some_and(oneshot::Sender::is_closed) {
            requests.pop_front();
        }
        requests.push_back(request);
    }

    fn keep(&self, mut sender: Sender) {
        let mut queues = self.queues.lock();
        while let Some(request) = queues.requests.pop_front() {
            match request.send(sender) {
                Ok(()) => return,
                Err(unwanted) => sender = unwanted,
            }
        }
        queues.connections.push((sender, Instant::now()));
    }
}

impl Drop for Http1Pool {
    fn drop(&mut self) {
        self.expiry_task.abort();
    }
}

/// Where `idle` is gone, the request has a connection of its own.
pub async fn send(
    destination: &Arc<Destination>,
    idle: Weak<Http1Pool>,
    mut request: Request<OutgoingBody>,
) -> Result<Response<Incoming>, SendError> {
    loop {
        let (mut sender, was_kept) =
            match idle.upgrade().and_then(|idle| idle.queues.lock().connections.pop()) {
                Some((sender, _)) => (sender, true),
                None => Box::pin(freed_or_opened(&idle, open(Arc::clone(destination)))).await?,
            };
        match sender.try_send_request(request).await {
            Ok(response) => {
                give_back(sender, idle);
                return Ok(response);
            }
            Err(mut error) => match error.take_message() {
                Some(unsent) if was_kept => request = unsent,
                _ => {
                    return Err(SendError {
                        failure: errors::from_exchange(error.error()),
                        may_be_race: was_kept,
                    });
                }
            },
        }
    }
}

/// Whichever comes first, and whether it was a kept one. Connecting takes seconds where the upstream's backlog is full.
async fn freed_or_opened(
    idle: &Weak<Http1Pool>,
    opening: impl Future<Output = Result<Sender, FetchError>> + Send + 'static,
) -> Result<(Sender, bool), FetchError> {
    let ((request, freed), mut opening) = (oneshot::channel(), Box::pin(opening));
    if let Some(idle) = idle.upgrade() {
        idle.enqueue(request);
    }
    tokio::select! {
        biased;
        Ok(sender) = freed => {
            let idle = idle.clone();
            tokio::spawn(async move { opening.await.map(|spare| give_back(spare, idle)) });
            Ok((sender, true))
        }
        opened = &mut opening => Ok((opened?, false)),
    }
}

async fn open(destination: Arc<Destination>) -> Result<Sender, FetchError> {
    let (sender, connection) = http1::Builder::new()
        .max_headers(MAX_HEADERS)
        .max_buf_size(MAX_HTTP1_BUFFER)
        // RFC 9112, 5.1 and 5.2: a proxy repairs both.
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .handshake(destination.open(Protocol::Negotiated).await?)
        .await
        .map_err(|error| errors::from_exchange(&error))?;
    // Its errors reach the request or the body that they concern.
    tokio::spawn(connection);
    Ok(sender)
}

/// Once the request and the response have both passed whole.
fn give_back(mut sender: Sender, idle: Weak<Http1Pool>) {
    let keep = move |sender| idle.upgrade().map(|idle| idle.keep(sender));
    if sender.is_ready() {
        keep(sender);
    } else {
        tokio::spawn(async move { sender.ready().await.ok().and_then(|()| keep(sender)) });
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::FutureExt;
    use hyper_util::rt::TokioIo;
    use tokio::io::{AsyncReadExt, DuplexStream, duplex};
    use tokio::runtime::Handle;

    use super::*;
    use crate::model::FetchErrorKind;

    async fn connected() -> (Sender, DuplexStream) {
        let (near, far) = duplex(64);
        let (sender, connection) = http1::handshake(TokioIo::new(near)).await.unwrap();
        tokio::spawn(connection);
        (sender, far)
    }

    /// Time is paused, so this ends when no task has more to do.
    async fn settle() {
        sleep(Duration::from_millis(1)).await;
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_that_is_connecting_takes_a_freed_connection_and_its_own_is_kept() {
        let (idle, (accept, accepted)) = (Http1Pool::new(), oneshot::channel());
        let weak = Arc::downgrade(&idle);
        let mut waiting = Box::pin(freed_or_opened(&weak, async { Ok(accepted.await.unwrap()) }));
        assert!((&mut waiting).now_or_never().is_none());
        let ((freed, _far), (spare, _other)) = (connected().await, connected().await);
        give_back(freed, weak.clone());
        settle().await;
        assert!(matches!(waiting.now_or_never(), Some(Ok((_, true)))));
        accept.send(spare).unwrap();
        settle().await;
        assert_eq!(idle.queues.lock().connections.len(), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn failed_connects_and_dropped_pools_leave_nothing_behind() {
        let idle = Http1Pool::new();
        for _ in 0..10 {
            let refused = async { Err(FetchError::new(FetchErrorKind::ConnectTimeout, String::new())) };
            assert!(freed_or_opened(&Arc::downgrade(&idle), refused).await.is_err());
        }
        assert_eq!(idle.queues.lock().requests.len(), 1);
        settle().await;
        drop(idle);
        settle().await;
        assert_eq!(Handle::current().metrics().num_alive_tasks(), 0);
    }

    #[tokio::test(start_paused = true)]
    async fn a_connection_is_closed_when_it_has_been_idle_for_the_timeout() {
        let idle = Http1Pool::new();
        sleep(Duration::from_secs(25)).await;
        let (sender, mut far) = connected().await;
        let since = Instant::now();
        give_back(sender, Arc::downgrade(&idle));
        assert_eq!(far.read(&mut [0]).await.unwrap(), 0);
        assert_eq!(since.elapsed(), IDLE_TIMEOUT);
    }
}
