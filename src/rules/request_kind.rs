//! Whether a request is a read or a write.

use http::Method;

use crate::policy::Policy;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestKind {
    Read,
    Write,
    /// A GraphQL or JSON-RPC request, whose [`CallKind`] decides.
    Call,
}

/// What a GraphQL or JSON-RPC request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallKind {
    Read,
    Write,
    /// A persisted GraphQL document whose text the proxy has not seen.
    UnknownDocument,
    /// No GraphQL document is named, as in a request for an explorer's page.
    NoCall,
}

pub fn classify(policy: &Policy, method: &Method) -> RequestKind {
    let may_read = match method.as_str() {
        "OPTIONS" => return RequestKind::Read,
        "GET" | "HEAD" | "QUERY" => true,
        "POST" => policy.post_is_read || is_jsonrpc(policy, method),
        _ => false,
    };
    if policy.writes || !may_read {
        RequestKind::Write
    } else if policy.graphql || is_jsonrpc(policy, method) {
        RequestKind::Call
    } else {
        RequestKind::Read
    }
}

/// Whether a write with this method might be a read that `methods` or `jsonrpc_reads` has not been told of.
pub fn may_be_unlisted_read(policy: &Policy, method: &Method) -> bool {
    method == Method::POST && policy.cache && !policy.writes && !policy.graphql
}

/// Whether `jsonrpc_reads` decides about requests with this method.
pub fn is_jsonrpc(policy: &Policy, method: &Method) -> bool {
    policy.jsonrpc_reads.is_some() && method == Method::POST
}

/// Whether requests with this method are keyed on a body.
pub fn carries_body(method: &Method) -> bool {
    method != Method::GET && method != Method::HEAD
}
