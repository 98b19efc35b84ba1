//! `Protocol` says which versions of HTTP can carry a request. It decides what the TLS handshake offers,
//! and which pooled connections the request may use.

use http::HeaderMap;
use http::header::{CONTENT_TYPE, UPGRADE};

const GRPC: &[u8] = b"application/grpc";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// HTTP/2 where `http2` allows it and ALPN offers it, else HTTP/1.1.
    Negotiated,
    /// HTTP/1.1 only, which an upgrade needs.
    Http1,
    /// HTTP/2 only, which gRPC needs. Without TLS it is spoken by prior knowledge.
    Http2,
}

impl Protocol {
    /// `allows_http2` is the upstream's `http2`.
    pub fn needed_by(headers: &HeaderMap, allows_http2: bool) -> Self {
        if headers.contains_key(UPGRADE) {
            Self::Http1
        } else if !allows_http2 {
            Self::Negotiated
        } else if headers.get(CONTENT_TYPE).is_some_and(|value| is_grpc(value.as_bytes())) {
            Self::Http2
        } else {
            Self::Negotiated
        }
    }
}

/// True for `application/grpc` with any suffix or parameters, but not for gRPC-Web.
fn is_grpc(content_type: &[u8]) -> bool {
    let Some((start, rest)) = content_type.split_at_checked(GRPC.len()) else {
        return false;
    };
    start.eq_ignore_ascii_case(GRPC) && matches!(rest.first(), None | Some(b'+' | b';' | b' '))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_grpc_proper_needs_http2() {
        for (content_type, protocol) in [
            ("application/grpc", Protocol::Http2),
            ("Application/GRPC+proto", Protocol::Http2),
            ("application/grpc-web+proto", Protocol::Negotiated),
            ("text/plain", Protocol::Negotiated),
        ] {
            let headers = HeaderMap::from_iter([(CONTENT_TYPE, content_type.parse().unwrap())]);
            assert_eq!(Protocol::needed_by(&headers, true), protocol, "{content_type}");
        }
    }
}
