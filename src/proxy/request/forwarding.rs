//! Turning a client's headers into the upstream's (RFC 9110, 7.6; RFC 7239).
//!
//! [`prepare`] makes every change that can affect the cache key, so it runs before the lookup.
//! [`add_forwarding_headers`] adds the client's address, and runs only for a request that may go upstream.
//! Both work from a [`ClientInfo`], which is a connection's [`Peer`] and whether the config trusts it.

use std::cell::RefCell;
use std::net::{IpAddr, SocketAddr};

use http::header::{self, Entry};
use http::{HeaderMap, HeaderName, HeaderValue, Version};

use crate::config::Config;
use crate::http::fields;
use crate::policy::Upstream;
use crate::proxy::request::header_flags::HeaderFlags;
use crate::proxy::router::Mount;

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");

/// The other end of a client's connection.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    /// `None` on a Unix socket.
    pub address: Option<SocketAddr>,
    /// The address of ours that it connected to. `None` on a Unix socket.
    pub local_address: Option<SocketAddr>,
    pub tls: bool,
}

/// Who sent a request to us.
#[derive(Clone, Copy, Debug)]
pub struct ClientInfo {
    /// `None` on a Unix socket.
    pub address: Option<IpAddr>,
    pub tls: bool,
    pub is_trusted: bool,
}

impl ClientInfo {
    /// The proxy itself, as it warms an entry.
    pub const OWN: Self = Self { address: None, tls: false, is_trusted: false };

    pub fn new(peer: Peer, config: &Config) -> Self {
        let address = peer.address.map(|address| address.ip().to_canonical());
        let is_trusted =
            address.is_some_and(|address| config.trusted_proxies.iter().any(|net| net.contains(&address)));
        Self { address, tls: peer.tls, is_trusted }
    }
}

pub fn is_valid_host(host: &HeaderValue) -> bool {
    host.as_bytes().iter().all(|byte| {
        byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b':' | b'_' | b'[' | b']' | b'%' | b'~')
    })
}

/// Removes hop-by-hop headers and untrusted forwarding headers, and adds the configured ones.
pub fn prepare(
    headers: &mut HeaderMap,
    flags: HeaderFlags,
    host: Option<&HeaderValue>,
    client: ClientInfo,
    upstream: &Upstream,
) {
    if flags.hop_by_hop {
        let takes_trailers = fields::has_member(headers, header::TE, "trailers");
        fields::strip_hop_by_hop(headers);
        // The listener answers it, as soon as the body is first read.
        headers.remove(header::EXPECT);
        if takes_trailers {
            headers.insert(header::TE, HeaderValue::from_static("trailers"));
        }
    } else if flags.connection {
        headers.remove(header::CONNECTION);
    }

    if flags.cookie_lines > 1 {
        join_cookies(headers);
    }
    if flags.forwarding {
        let believed = client.is_trusted && upstream.forwarded_headers;
        fields::remove_where(headers, |name| match name.as_str().strip_prefix("x-forwarded-") {
            Some("host" | "proto" | "port" | "scheme" | "protocol" | "ssl" | "server") => {
                !believed || !upstream.preserve_host
            }
            Some(_) => !believed,
            None => {
                (name == header::FORWARDED && !believed)
                    || (name == header::VIA && !upstream.forwarded_headers)
            }
        });
    }
    if upstream.preserve_host
        && let Some(host) = host
    {
        headers.insert(header::HOST, host.clone());
    }
    if upstream.preserve_host && upstream.forwarded_headers {
        let scheme = HeaderValue::from_static(if client.tls { "https" } else { "http" });
        let (claimed_host, claimed_scheme) = claimed_site(headers);
        if let Some(host) = claimed_host.or_else(|| host.cloned()) {
            headers.insert(X_FORWARDED_HOST, host);
        }
        headers.insert(X_FORWARDED_PROTO, claimed_scheme.unwrap_or(scheme));
    }
    if !upstream.headers.is_empty() {
        headers.extend(upstream.headers.clone());
    }
}

/// HTTP/2 clients send each cookie on a line of its own; HTTP/1 servers expect one (RFC 9113, 8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    let lines: Vec<_> = headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
    let Ok(joined) = HeaderValue::from_bytes(&lines.join(&b"; "[..])) else { return };
    // `Connection` may have named the header, in which case it is gone and stays gone.
    if let Entry::Occupied(mut entry) = headers.entry(header::COOKIE) {
        entry.insert(joined);
    }
}

/// The host and scheme that an earlier proxy says its client used, in either style of header.
pub fn claimed_site(headers: &HeaderMap) -> (Option<HeaderValue>, Option<HeaderValue>) {
    (claimed(headers, &X_FORWARDED_HOST, "host"), claimed(headers, &X_FORWARDED_PROTO, "proto"))
}

fn claimed(headers: &HeaderMap, name: &HeaderName, parameter: &str) -> Option<HeaderValue> {
    if let Some(value) = fields::members(headers, name).next() {
        return HeaderValue::from_bytes(value).ok();
    }
    let first_hop = fields::members(headers, header::FORWARDED).next()?;
    let mut pairs = fields::split(first_hop, b';').map(fields::parameter);
    let (_, value) = pairs.find(|(name, _)| name.eq_ignore_ascii_case(parameter.as_bytes()))?;
    HeaderValue::from_bytes(value?).ok()
}

/// Whether this process has already sent this request to this upstream.
pub fn has_looped(headers: &HeaderMap, mount: &Mount) -> bool {
    fields::members(headers, CDN_LOOP).any(|mark| mark == mount.loop_mark.as_bytes())
}

/// Adds this hop to `CDN-Loop`, `Via`, `Forwarded` and `X-Forwarded-For`.
pub fn add_forwarding_headers(headers: &mut HeaderMap, version: Version, client: ClientInfo, mount: &Mount) {
    let upstream = &mount.backend.upstream;
    // An upstream that is to see no sign of a proxy is taken to be somebody else's, if it speaks TLS.
    if upstream.forwarded_headers || !upstream.endpoint.tls {
        append(headers, CDN_LOOP, mount.loop_mark.clone());
    }
    if !upstream.forwarded_headers {
        return;
    }
    let via = match version {
        Version::HTTP_10 => "1.0 staleway",
        Version::HTTP_2 => "2 staleway",
        _ => "1.1 staleway",
    };
    append(headers, header::VIA, HeaderValue::from_static(via));
    let is_first_hop = !headers
        .keys()
        .any(|name| matches!(name.as_str(), "forwarded" | "x-forwarded-host" | "x-forwarded-proto"));
    let AddressHeaders { address, sole_forwarded } = AddressHeaders::cached(client.address);
    let forwarded = if is_first_hop {
        sole_forwarded
    } else {
        let address = address.as_ref().and_then(|address| address.to_str().ok());
        HeaderValue::from_bytes(&forwarded(headers, address)).ok()
    };
    if let Some(forwarded) = forwarded {
        headers.insert(header::FORWARDED, forwarded);
    }
    if let Some(address) = address {
        append(headers, X_FORWARDED_FOR, address);
    }
    // Configured headers have the last word.
    for (name, value) in upstream.headers.iter().filter(|(name, _)| fields::is_address_header(name)) {
        headers.insert(name.clone(), value.clone());
    }
}

/// A client's address, formatted as header values.
#[derive(Clone)]
struct AddressHeaders {
    address: Option<HeaderValue>,
    /// The value of `Forwarded` when this is the only hop.
    sole_forwarded: Option<HeaderValue>,
}

impl AddressHeaders {
    fn new(address: Option<IpAddr>) -> Self {
        let text = address.map(|address| address.to_string());
        let sole_forwarded = HeaderValue::from_bytes(&forwarded(&HeaderMap::new(), text.as_deref())).ok();
        let address = text.and_then(|text| HeaderValue::try_from(text).ok());
        Self { address, sole_forwarded }
    }

    /// Each thread keeps the last result, because a sidecar has only one client address.
    fn cached(address: Option<IpAddr>) -> Self {
        thread_local! {
            static LAST: RefCell<Option<(Option<IpAddr>, AddressHeaders)>> = const { RefCell::new(None) };
        }
        LAST.with_borrow_mut(|last| {
            if let Some((last_address, headers)) = last
                && *last_address == address
            {
                return headers.clone();
            }
            let headers = Self::new(address);
            *last = Some((address, headers.clone()));
            headers
        })
    }
}

/// The earlier hops and ours. The first carries the same host and scheme as the key does, and no other hop any.
fn forwarded(headers: &HeaderMap, address: Option<&str>) -> Vec<u8> {
    let names_site = |pair: &&[u8]| {
        let name = fields::parameter(pair).0;
        name.eq_ignore_ascii_case(b"host") || name.eq_ignore_ascii_case(b"proto")
    };
    let earlier = fields::members(headers, header::FORWARDED);
    let mut hops: Vec<Vec<u8>> = earlier
        .map(|hop| fields::split(hop, b';').filter(|pair| !names_site(pair)).collect::<Vec<_>>().join(&b';'))
        .collect();
    hops.retain(|hop| !hop.is_empty());
    hops.push(match address {
        Some(address) if address.contains(':') => format!("for=\"[{address}]\"").into(),
        Some(address) => [b"for=", address.as_bytes()].concat(),
        None => b"for=unknown".into(),
    });
    if let Some(first) = hops.first_mut() {
        for (parameter, name) in [(";host=", X_FORWARDED_HOST), (";proto=", X_FORWARDED_PROTO)] {
            if let Some(value) = headers.get(name) {
                first.extend(parameter.bytes());
                push_quoted(first, value.as_bytes());
            }
        }
    }
    hops.join(&b", "[..])
}

fn push_quoted(line: &mut Vec<u8>, value: &[u8]) {
    if !value.is_empty() && value.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(byte)) {
        return line.extend(value);
    }
    line.push(b'"');
    for &byte in value {
        if matches!(byte, b'"' | b'\\') {
            line.push(b'\\');
        }
        line.push(byte);
    }
    line.push(b'"');
}

/// Leaves one line: many servers read only one of a repeated header.
fn append(headers: &mut HeaderMap, name: HeaderName, value: HeaderValue) {
    match headers.entry(name) {
        Entry::Vacant(vacant) => {
            vacant.insert(value);
        }
        Entry::Occupied(mut lines) => {
            let all: Vec<&[u8]> = lines.iter().chain([&value]).map(HeaderValue::as_bytes).collect();
            let joined = HeaderValue::from_bytes(&all.join(&b", "[..]));
            lines.insert(joined.unwrap_or(value));
        }
    }
}
