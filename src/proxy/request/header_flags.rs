//! [`HeaderFlags`] records which kinds of header a request has.
//!
//! It is filled in one pass, so that later steps need not look up headers that most requests lack.

use http::HeaderMap;

use crate::http::{fields, ranges};

#[derive(Clone, Copy, Debug, Default)]
pub struct HeaderFlags {
    pub hosts: u32,
    pub cookie_lines: u32,
    /// Anything to remove or rewrite, beyond a `Connection` that names no header.
    pub hop_by_hop: bool,
    pub connection: bool,
    pub forwarding: bool,
    pub directives: bool,
    /// A range, or a condition that the cache can evaluate.
    pub conditions: bool,
    /// A condition that only the origin can evaluate (RFC 9111, 4.3.2).
    pub preconditions: bool,
    pub method_override: bool,
    /// This request, or an earlier one on its connection, logs in by NTLM or Negotiate.
    pub connection_login: bool,
    /// A `Range` that does not count in bytes.
    pub other_range: bool,
    pub expects_continue: bool,
    pub traceparent: bool,
}

impl HeaderFlags {
    pub fn from_headers(headers: &HeaderMap) -> Self {
        let mut flags = Self::default();
        for (name, value) in headers {
            match name.as_str() {
                "host" => flags.hosts += 1,
                "authorization" => flags.connection_login |= fields::is_connection_login(value),
                "cookie" => flags.cookie_lines += 1,
                "connection" if value.as_bytes().eq_ignore_ascii_case(b"keep-alive") => {
                    flags.connection = true
                }
                "cache-control" | "pragma" => flags.directives = true,
                "range" if !ranges::is_in_bytes(value.as_bytes()) => flags.other_range = true,
                "if-none-match" | "if-modified-since" | "range" => flags.conditions = true,
                "if-match" | "if-unmodified-since" => flags.preconditions = true,
                name if crate::http::fields::is_method_override(name) => flags.method_override = true,
                "expect" => {
                    flags.hop_by_hop = true;
                    flags.expects_continue = value.as_bytes().eq_ignore_ascii_case(b"100-continue");
                }
                "traceparent" => flags.traceparent = true,
                "forwarded" | "via" => flags.forwarding = true,
                other if other.starts_with("x-forwarded-") => flags.forwarding = true,
                _ => flags.hop_by_hop |= fields::is_hop_by_hop(name),
            }
        }
        flags
    }
}
