//! Reaches a host that is no upstream. Nothing here is cached, and no TLS is ended.

use http::{Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;

use super::Destination;
use crate::http::fields;
use crate::model::{BoxBody, FetchError, ForwardReason};
use crate::proxy::dispatch::box_body;
use crate::proxy::response::body::ProxyBody;
use crate::proxy::response::finalize::ResponseFinalizer;
use crate::proxy::response::problem::Problem;
use crate::proxy::tunnel;
use crate::upstream::other_host;

/// Answers a `CONNECT`, and then copies bytes both ways.
pub async fn tunnel(destination: Destination, mut request: Request<Incoming>) -> Response<ProxyBody> {
    let mut server = match other_host::connect(&destination.server).await {
        Ok(server) => server,
        Err(error) => return failure(error, &Method::CONNECT),
    };
    let upgrade = hyper::upgrade::on(&mut request);
    tokio::spawn(async move {
        if let Ok(client) = upgrade.await {
            tunnel::join(&mut TokioIo::new(client), &mut server).await;
        }
    });
    Response::new(ProxyBody::empty())
}

/// Forwards an absolute-form request, which is how most clients send plain HTTP to a proxy.
pub async fn relay(destination: Destination, request: Request<Incoming>) -> Response<ProxyBody> {
    let method = request.method().clone();
    match exchange(&destination, request).await {
        Ok(response) => response.map(ProxyBody::Stream),
        Err(error) => failure(error, &method),
    }
}

async fn exchange(
    destination: &Destination,
    request: Request<Incoming>,
) -> Result<Response<BoxBody>, FetchError> {
    let (mut head, body) = request.into_parts();
    let upgrade = tunnel::requested(&mut head);
    fields::strip_hop_by_hop(&mut head.headers);
    // The URL names the host (RFC 9112, 3.2.2), and the listener answers an expectation.
    head.headers.remove(header::HOST);
    head.headers.remove(header::EXPECT);
    if let Some(upgrade) = &upgrade {
        upgrade.offer(&mut head.headers);
    }
    let response = other_host::send(&destination.server, destination.tls, &head, box_body(body)).await?;
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        return tunnel::open(upgrade, response);
    }
    Ok(response)
}

fn failure(error: FetchError, method: &Method) -> Response<ProxyBody> {
    ResponseFinalizer::unrouted(
        Problem::Upstream(error, ForwardReason::Bypass).into_answer(method == Method::HEAD),
    )
}
