//! One pass over a request's header names, so that a plain request pays for no lookups of what it lacks.

use http::HeaderMap;

use crate::http::fields;

#[derive(Clone, Copy, Debug, Default)]
pub struct Survey {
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
}

impl Survey {
    pub fn of(headers: &HeaderMap) -> Self {
        let mut survey = Self::default();
        for (name, value) in headers {
            match name.as_str() {
                "host" => survey.hosts += 1,
                "cookie" => survey.cookie_lines += 1,
                "connection" if value.as_bytes().eq_ignore_ascii_case(b"keep-alive") => {
                    survey.connection = true
                }
                "cache-control" | "pragma" => survey.directives = true,
                "if-none-match" | "if-modified-since" | "range" => survey.conditions = true,
                "if-match" | "if-unmodified-since" => survey.preconditions = true,
                "x-http-method-override" | "x-http-method" | "x-method-override" => {
                    survey.method_override = true
                }
                "expect" => survey.hop_by_hop = true,
                "forwarded" | "via" => survey.forwarding = true,
                other if other.starts_with("x-forwarded-") => survey.forwarding = true,
                _ => survey.hop_by_hop |= fields::is_hop_by_hop(name),
            }
        }
        survey
    }
}
