//! Serves the inside of an intercepted `CONNECT` tunnel. It stays the same connection, with the same task and
//! `ConnState`, so it keeps its time limits, its permit and its graceful shutdown.

use std::cell::RefCell;
use std::sync::Arc;

use http::Request;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio_util::either::Either;

use super::Handler;
use super::conn_state::ConnState;
use super::connection::{ConnResult, serve_http, unless_closing};
use crate::proxy::intercept::{AcceptedTunnel, Destination, TunnelService};
use crate::proxy::response::ResponseFuture;
use crate::proxy::response::body::ProxyBody;

/// The type of a TLS record that holds a handshake (RFC 8446, 5.1).
const TLS_HANDSHAKE: u8 = 22;
const HTTP2_START: &[u8] = b"PRI ";

/// Marks each request with the tunnel's destination.
struct TunnelHandler {
    service: RefCell<TunnelService>,
    destination: Destination,
}

impl Handler for TunnelHandler {
    type Body = ProxyBody;
    type Future = ResponseFuture;

    fn handle(&self, mut request: Request<Incoming>) -> ResponseFuture {
        request.extensions_mut().insert(self.destination.clone());
        (self.service.borrow_mut())(request)
    }
}

pub async fn serve(tunnel: AcceptedTunnel, state: &Arc<ConnState>) -> ConnResult {
    let AcceptedTunnel { upgrade, acceptor, server, service } = tunnel;
    state.has_tunnel.set(true);
    // Some clients, such as undici, send plain HTTP through a tunnel too. The first bytes tell.
    let mut stream = BufReader::with_capacity(HTTP2_START.len(), TokioIo::new(upgrade.await?));
    let Some(start) = unless_closing(stream.fill_buf(), state).await else { return Ok(()) };
    let start = start?;
    let tls = start.first() == Some(&TLS_HANDSHAKE);
    let mut http2 = start == HTTP2_START;

    let stream = if tls {
        let Some(handshake) = unless_closing(acceptor.accept(stream), state).await else { return Ok(()) };
        let stream = handshake.inspect_err(|error| {
            tracing::warn!(
                "a client's TLS handshake for {server} failed; does it trust the proxy's CA? {error}"
            );
        })?;
        http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        Either::Left(stream)
    } else {
        Either::Right(stream)
    };

    let handler = TunnelHandler { service: RefCell::new(service), destination: Destination { server, tls } };
    serve_http(stream, http2, handler, state).await
}
