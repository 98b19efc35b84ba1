//! Connections that belong to one client connection, for NTLM and Negotiate (RFC 4559).
//!
//! These schemes log in the connection and not the request, so such a connection must never enter the pool. A
//! request that has [`PinnedConnections`] among its extensions goes out on one of those. They close when the client's
//! connection and its last request have dropped them.

use std::sync::Arc;

use arcstr::ArcStr;
use http::{Request, Response, header};
use hyper::body::Incoming;
use parking_lot::Mutex;

use super::connection::Connection;
use super::{Delivery, Pool, SendError, SentCount};
use crate::http::fields;
use crate::policy::Endpoint;
use crate::upstream::errors;
use crate::upstream::protocol::Protocol;
use crate::upstream::request_body::OutgoingBody;

/// An upstream's name and one of its URLs. Unlike a `Pool`, it outlasts a reload.
pub type PoolId = (ArcStr, Endpoint);

/// Locked from the start of a request to its response's head.
type Slot = Arc<tokio::sync::Mutex<Option<Connection>>>;

/// One client connection's own connections, at most one for each URL.
#[derive(Clone, Default)]
pub struct PinnedConnections(Arc<Mutex<Vec<(PoolId, Slot)>>>);

impl PinnedConnections {
    /// The connections that `request` must use, if it may not use the pool's. A login that no client connection
    /// stands behind, such as one in `warm_headers`, gets a connection for that request alone.
    pub(super) fn needed_by<B>(request: &Request<B>) -> Option<Self> {
        if let Some(pinned) = request.extensions().get::<Self>() {
            return Some(pinned.clone());
        }
        request
            .headers()
            .get_all(header::AUTHORIZATION)
            .iter()
            .any(fields::is_connection_login)
            .then(Self::default)
    }

    /// Whether it has a connection to this URL of the upstream, idle or in use.
    pub(in crate::upstream) fn has_connection(&self, upstream: &str, endpoint: &Endpoint) -> bool {
        let slots = self.0.lock();
        let found = slots.iter().find(|((name, known), _)| &**name == upstream && known == endpoint);
        let Some((_, slot)) = found else { return false };
        match slot.try_lock() {
            Ok(connection) => connection.is_some(),
            Err(_) => true,
        }
    }

    fn slot(&self, id: &PoolId) -> Slot {
        let mut slots = self.0.lock();
        if let Some((_, slot)) = slots.iter().find(|(known, _)| known == id) {
            return Arc::clone(slot);
        }
        let slot = Slot::default();
        slots.push((id.clone(), Arc::clone(&slot)));
        slot
    }
}

impl Pool {
    /// As `send`, on the client's own connection. If that has closed, a new one takes its place.
    pub(super) async fn send_pinned(
        &self,
        mut request: Request<OutgoingBody>,
        protocol: Protocol,
        pinned: PinnedConnections,
        sent: &SentCount,
    ) -> Result<Response<Incoming>, SendError> {
        // Only HTTP/1.1 has such logins. gRPC cannot use it, so each of its calls gets a connection of its own.
        let (protocol, slot) = match protocol {
            Protocol::Http2 => (Protocol::Http2, Slot::default()),
            Protocol::Negotiated | Protocol::Http1 => (Protocol::Http1, pinned.slot(&self.id)),
        };
        let mut slot = slot.lock().await;
        let is_open = match slot.as_mut() {
            Some(connection) => connection.ready().await.is_ok(),
            None => false,
        };
        let mut connection = match slot.take() {
            Some(connection) if is_open => connection,
            _ => Connection::open(self.connector.clone(), protocol).await.map_err(SendError::not_sent)?,
        };
        self.address(&mut request, &connection, protocol)?;
        sent.add();
        match connection.send(request).await {
            Ok(response) => {
                *slot = Some(connection);
                Ok(response)
            }
            Err(mut error) => {
                sent.note_failure(&error);
                let delivery = match error.take_message() {
                    Some(_) => Delivery::Unprocessed,
                    None if is_open => Delivery::UnknownOnReusedConnection,
                    None => Delivery::Unknown,
                };
                Err(SendError { failure: errors::from_exchange(error.error()), delivery })
            }
        }
    }
}
