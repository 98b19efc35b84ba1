//! Requests whose target is a whole URL, as a client sends them that takes the proxy for a forward proxy.
//!
//! Such a request may be meant for another server, and its credentials with it. It goes on only if the URL names the
//! listener, or the upstream that its path leads to.

use std::net::{IpAddr, SocketAddr};

use http::Version;
use http::request::Parts;
use http::uri::{Authority, Scheme};

use crate::policy::Upstream;
use crate::proxy::response::problem::Problem;
use crate::proxy::router::RouteMatch;

/// Gives `route` back, unless the request is for another host. `listener` is the address that the client connected to.
pub fn check<'a>(
    route: Result<RouteMatch<'a>, Problem>,
    head: &Parts,
    listener: Option<SocketAddr>,
) -> Result<RouteMatch<'a>, Problem> {
    let upstream = match &route {
        Ok(route) => Some(&*route.mount.backend.upstream),
        Err(Problem::NoUpstream) => None,
        Err(_) => return route,
    };
    if is_for_another_host(head, listener, upstream) { Err(Problem::OtherHost) } else { route }
}

fn is_for_another_host(head: &Parts, listener: Option<SocketAddr>, upstream: Option<&Upstream>) -> bool {
    // In HTTP/2 every request has an authority, which takes the place of `Host`.
    if head.version >= Version::HTTP_2 {
        return false;
    }
    let Some(authority) = head.uri.authority() else { return false };
    let host = authority.host();
    let port = port_of(authority, head.uri.scheme() == Some(&Scheme::HTTPS));
    let is_listener =
        listener.is_some_and(|listener| port == Some(listener.port()) && names(host, listener.ip()));
    !is_listener && !upstream.is_some_and(|upstream| is_upstream(host, port, listener, upstream))
}

/// `None` if the port is out of range.
fn port_of(authority: &Authority, tls: bool) -> Option<u16> {
    match authority.as_str().strip_prefix(authority.host())? {
        "" | ":" => Some(if tls { 443 } else { 80 }),
        _ => authority.port_u16(),
    }
}

fn names(host: &str, address: IpAddr) -> bool {
    let address = address.to_canonical();
    match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        // A connection to the unspecified address arrives on loopback.
        Ok(named) => named.to_canonical() == address || (named.is_unspecified() && address.is_loopback()),
        Err(_) => address.is_loopback() && host.eq_ignore_ascii_case("localhost"),
    }
}

fn is_upstream(host: &str, port: Option<u16>, listener: Option<SocketAddr>, upstream: &Upstream) -> bool {
    let endpoint = &upstream.endpoint;
    let is_urls_port = port == port_of(&endpoint.authority, endpoint.tls);
    if is_urls_port && host.eq_ignore_ascii_case(endpoint.authority.host()) {
        return true;
    }
    // The router has matched `host` already, but without a port that matches any, and so other servers too.
    let Some(wanted) = &upstream.host else { return false };
    let states_port = wanted.len() > host.len();
    let is_listeners_port = listener.is_some_and(|listener| port == Some(listener.port()));
    states_port || is_urls_port || is_listeners_port || matches!(port, Some(80 | 443))
}
