//! A `ConnectionSet` holds the connections that one worker has ready for one protocol, and the requests
//! that wait for one. A task closes those that have been unused for `IDLE_TIMEOUT`.
//!
//! Requests hold their set by a `Weak`, so the functions here take one. When the set is gone, they find no
//! connection in it and return none to it, and the request has a connection of its own.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard, oneshot};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, sleep_until};

use super::connection::Connection;
use crate::model::FetchError;

const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct ConnectionSet {
    queues: Mutex<Queues>,
    connect_lock: Arc<AsyncMutex<()>>,
    created: Instant,
    expiry_task: AbortHandle,
}

#[derive(Default)]
struct Queues {
    /// The most recently used is last, and is taken first, so that those which are not needed expire.
    connections: Vec<ReadyConnection>,
    /// The requests that found no connection and are opening one.
    requests: VecDeque<oneshot::Sender<Connection>>,
    /// The last attempt to connect gave an HTTP/2 connection.
    speaks_http2: bool,
}

struct ReadyConnection {
    connection: Connection,
    last_used: Instant,
}

impl ConnectionSet {
    pub fn new(now: Instant) -> Arc<Self> {
        Arc::new_cyclic(|set| Self {
            queues: Mutex::default(),
            connect_lock: Arc::default(),
            created: now,
            expiry_task: tokio::spawn(expire_connections(set.clone())).abort_handle(),
        })
    }

    pub fn age(&self, now: Instant) -> Duration {
        now.duration_since(self.created)
    }

    /// Closes the expired connections, and returns the time at which the next one can expire.
    fn close_expired(&self) -> Instant {
        let now = Instant::now();
        let connections = &mut self.queues.lock().connections;
        connections.retain(|ready| now < ready.last_used + IDLE_TIMEOUT);
        connections.first().map_or(now, |oldest| oldest.last_used) + IDLE_TIMEOUT
    }

    fn add_waiting_request(&self, request: oneshot::Sender<Connection>) {
        let requests = &mut self.queues.lock().requests;
        // If no connection is ever released, nothing else removes the requests that have stopped waiting.
        while requests.front().is_some_and(oneshot::Sender::is_closed) {
            requests.pop_front();
        }
        requests.push_back(request);
    }

    /// Gives an HTTP/1 connection to the first waiting request, or an HTTP/2 connection to as many as it has
    /// streams for, and keeps it if it can take more.
    fn add_connection(&self, mut connection: Connection) {
        connection.mark_pooled();
        let mut queues = self.queues.lock();
        if connection.is_http2() {
            while let Some(shared) = connection.share()
                && let Some(request) = queues.requests.pop_front()
            {
                // A request that has stopped waiting does not need it.
                let _ = request.send(shared);
            }
            // Requests that start together each open a connection, but one HTTP/2 connection may serve them all.
            if !queues.has_ample_room() {
                queues.push(connection);
            }
            return;
        }
        while let Some(request) = queues.requests.pop_front() {
            match request.send(connection) {
                Ok(()) => return,
                Err(unwanted) => connection = unwanted,
            }
        }
        queues.push(connection);
    }
}

impl Drop for ConnectionSet {
    fn drop(&mut self) {
        self.expiry_task.abort();
    }
}

impl Queues {
    fn push(&mut self, connection: Connection) {
        self.connections.push(ReadyConnection { connection, last_used: Instant::now() });
    }

    fn has_ample_room(&self) -> bool {
        self.connections.iter().any(|ready| ready.connection.has_ample_room())
    }
}

async fn expire_connections(set: Weak<ConnectionSet>) {
    // On another thread this task can start before the set exists, so it waits before it looks.
    sleep(IDLE_TIMEOUT).await;
    while let Some(next_expiry) = set.upgrade().map(|set| set.close_expired()) {
        sleep_until(next_expiry).await;
    }
}

/// Takes the most recently used connection that is open and has room. An HTTP/2 connection also stays in the set.
pub fn take(set: &Weak<ConnectionSet>) -> Option<Connection> {
    let set = set.upgrade()?;
    let mut queues = set.queues.lock();
    for position in (0..queues.connections.len()).rev() {
        let pooled = &queues.connections.get(position)?.connection;
        if !pooled.is_ready() {
            queues.connections.remove(position);
        } else if !pooled.is_http2() {
            return Some(queues.connections.remove(position).connection);
        } else if let Some(shared) = pooled.share() {
            let kept = queues.connections.remove(position).connection;
            queues.push(kept);
            return Some(shared);
        }
    }
    None
}

pub fn speaks_http2(set: &Weak<ConnectionSet>) -> bool {
    set.upgrade().is_some_and(|set| set.queues.lock().speaks_http2)
}

/// Notes how an attempt to connect has ended. After a failure, requests no longer wait for each other's attempts.
pub fn note_connected(set: &Weak<ConnectionSet>, is_http2: bool) {
    if let Some(set) = set.upgrade() {
        set.queues.lock().speaks_http2 = is_http2;
    }
}

/// Puts a connection in the set once it is ready. An HTTP/1 connection is ready when the request and the
/// response have both passed whole.
pub fn release(mut connection: Connection, set: Weak<ConnectionSet>) {
    let add = move |connection| {
        if let Some(set) = set.upgrade() {
            set.add_connection(connection);
        }
    };
    if connection.is_ready() {
        add(connection);
        return;
    }
    tokio::spawn(async move {
        if connection.ready().await.is_ok() {
            add(connection);
        }
    });
}

/// Waits until no other holder of this lock is connecting.
pub async fn lock_for_connect(set: &Weak<ConnectionSet>) -> Option<OwnedMutexGuard<()>> {
    let lock = set.upgrade()?.connect_lock.clone();
    Some(lock.lock_owned().await)
}

/// Opens a connection, but takes one that another request releases if that comes first. Connecting takes
/// seconds when the upstream's backlog is full.
pub async fn released_or_opened(
    set: &Weak<ConnectionSet>,
    opening: impl Future<Output = Result<Connection, FetchError>> + Send + 'static,
) -> Result<Connection, FetchError> {
    let (request, released) = oneshot::channel();
    if let Some(set) = set.upgrade() {
        set.add_waiting_request(request);
    }
    let mut opening = Box::pin(opening);
    let opened = tokio::select! {
        biased;
        Ok(connection) = released => {
            // The connection that is being opened goes to a later request.
            let set = set.clone();
            tokio::spawn(async move {
                if let Ok(spare) = opening.await {
                    release(spare, set);
                }
            });
            return Ok(connection);
        }
        opened = &mut opening => opened?,
    };
    if let Some(shared) = opened.handle() {
        release(shared, set.clone());
    }
    Ok(opened)
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, TryFutureExt};
    use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
    use tokio::runtime::Handle;

    use super::*;
    use crate::model::FetchErrorKind;
    use crate::upstream::protocol::Protocol;

    async fn connected() -> (Connection, DuplexStream) {
        let (near, far) = duplex(64);
        (Connection::start_http1(Box::new(near), false).await.unwrap(), far)
    }

    /// Time is paused, so this ends when no task has more to do.
    async fn settle() {
        sleep(Duration::from_millis(1)).await;
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_that_is_connecting_takes_a_freed_connection_and_its_own_is_kept() {
        let (idle, (accept, accepted)) = (ConnectionSet::new(Instant::now()), oneshot::channel());
        let weak = Arc::downgrade(&idle);
        let waiting = released_or_opened(&weak, async { Ok(accepted.await.unwrap()) });
        let mut waiting = Box::pin(waiting.map_ok(|connection| ((), connection.was_pooled())));
        assert!((&mut waiting).now_or_never().is_none());
        let ((freed, _far), (spare, _other)) = (connected().await, connected().await);
        release(freed, weak.clone());
        settle().await;
        assert!(matches!(waiting.now_or_never(), Some(Ok((_, true)))));
        assert!(accept.send(spare).is_ok());
        settle().await;
        assert_eq!(idle.queues.lock().connections.len(), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn failed_connects_and_dropped_pools_leave_nothing_behind() {
        let idle = ConnectionSet::new(Instant::now());
        for _ in 0..10 {
            let refused = async { Err(FetchError::new(FetchErrorKind::ConnectTimeout, String::new())) };
            assert!(released_or_opened(&Arc::downgrade(&idle), refused).await.is_err());
        }
        assert_eq!(idle.queues.lock().requests.len(), 1);
        settle().await;
        drop(idle);
        settle().await;
        assert_eq!(Handle::current().metrics().num_alive_tasks(), 0);
    }

    #[tokio::test(start_paused = true)]
    async fn a_connection_is_closed_when_it_has_been_idle_for_the_timeout() {
        let idle = ConnectionSet::new(Instant::now());
        sleep(Duration::from_secs(25)).await;
        let (sender, mut far) = connected().await;
        let since = Instant::now();
        release(sender, Arc::downgrade(&idle));
        assert_eq!(far.read(&mut [0]).await.unwrap(), 0);
        assert_eq!(since.elapsed(), IDLE_TIMEOUT);
    }

    async fn connected_by_http2() -> (Connection, DuplexStream) {
        const EMPTY_SETTINGS: [u8; 9] = [0, 0, 0, 4, 0, 0, 0, 0, 0];
        let (near, mut far) = duplex(4096);
        far.write_all(&EMPTY_SETTINGS).await.unwrap();
        (Connection::start_http2(Box::new(near), Protocol::Negotiated).await.unwrap(), far)
    }

    #[tokio::test(start_paused = true)]
    async fn requests_share_one_http2_connection_until_it_closes() {
        let set = ConnectionSet::new(Instant::now());
        let weak = Arc::downgrade(&set);
        let mut waiting = [(); 2].map(|()| Box::pin(released_or_opened(&weak, std::future::pending())));
        for request in &mut waiting {
            assert!(request.now_or_never().is_none());
        }
        let (first, far) = connected_by_http2().await;
        assert!(released_or_opened(&weak, async { Ok(first) }).await.is_ok());
        settle().await;
        for request in waiting {
            assert!(matches!(request.now_or_never(), Some(Ok(shared)) if shared.is_http2()));
        }

        let (surplus, mut surplus_far) = connected_by_http2().await;
        release(surplus, weak.clone());
        let since = Instant::now();
        surplus_far.read_to_end(&mut Vec::new()).await.unwrap();
        assert_eq!(since.elapsed(), Duration::ZERO, "the second connection is closed, not kept");
        assert!(take(&weak).is_some() && take(&weak).is_some());

        drop(far);
        settle().await;
        assert!(take(&weak).is_none());
    }
}
