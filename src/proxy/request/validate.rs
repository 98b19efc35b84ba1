//! Checks that run before routing. They reject malformed requests, and answer those meant for the proxy itself.

use http::request::Parts;
use http::{HeaderValue, Method, Response, Version, header};

use crate::http::fields;
use crate::proxy::request::forwarding;
use crate::proxy::request::header_flags::HeaderFlags;
use crate::proxy::response::body::ProxyBody;
use crate::proxy::response::problem::Problem;

/// The host that the client asked for. It picks among our upstreams, and is never a place to connect to.
pub fn take_host(head: &mut Parts, flags: HeaderFlags) -> Result<Option<HeaderValue>, Problem> {
    if flags.hosts > 1 || (flags.hosts == 0 && head.version == Version::HTTP_11) {
        return Err(Problem::BadHost);
    }
    let header = head.headers.remove(header::HOST);
    let host = match head.uri.authority() {
        Some(authority) => HeaderValue::from_str(authority.as_str()).ok(),
        None => header.filter(|host| !host.is_empty()),
    };
    if host.as_ref().is_none_or(forwarding::is_valid_host) { Ok(host) } else { Err(Problem::BadHost) }
}

/// hyper undoes `chunked` alone, so any other coding would reach the upstream without its label.
pub fn check_framing(head: &Parts) -> Result<(), Problem> {
    let mut codings = fields::members(&head.headers, header::TRANSFER_ENCODING);
    let first_is_chunked = codings.next().is_none_or(|coding| coding.eq_ignore_ascii_case(b"chunked"));
    if !first_is_chunked || codings.next().is_some() {
        return Err(Problem::TransferCoding);
    }
    Ok(())
}

/// Answers or refuses the requests that are addressed to the proxy, not through it.
pub fn answer_locally(head: &mut Parts) -> Result<Option<Response<ProxyBody>>, Problem> {
    // TRACE would echo the credentials that `headers` adds.
    if head.method == Method::CONNECT || head.method == Method::TRACE {
        return Err(Problem::Method);
    }
    let is_path = head.uri.path().starts_with('/');
    if head.method != Method::OPTIONS {
        return if is_path { Ok(None) } else { Err(Problem::BadTarget) };
    }
    match head.headers.get(header::MAX_FORWARDS).and_then(|hops| fields::number(hops.as_bytes())) {
        Some(hops @ 1..) if is_path => {
            head.headers.insert(header::MAX_FORWARDS, (hops - 1).into());
        }
        None if is_path => {}
        _ => return Ok(Some(Response::new(ProxyBody::empty()))),
    }
    Ok(None)
}
