//! Whether a request is a read or a write.

use http::{Method, header};

use super::graphql;
use super::key::cache_key::RequestView;
use super::key::query;
use crate::policy::Policy;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestKind {
    Read,
    Write,
    /// A read only if its GraphQL document is a query.
    Document,
}

pub fn classify(policy: &Policy, method: &Method) -> RequestKind {
    let may_read = match method.as_str() {
        "OPTIONS" => return RequestKind::Read,
        "GET" | "HEAD" | "QUERY" => true,
        "POST" => policy.post_is_read,
        _ => false,
    };
    if policy.writes || !may_read {
        RequestKind::Write
    } else if policy.graphql {
        RequestKind::Document
    } else {
        RequestKind::Read
    }
}

/// Whether requests with this method are keyed on a body.
pub fn carries_body(method: &Method) -> bool {
    method != Method::GET && method != Method::HEAD
}

pub fn is_graphql_query(request: &RequestView<'_>) -> bool {
    let content_type = request.headers.get(header::CONTENT_TYPE).map(|value| value.as_bytes());
    let parameters = Some(query::split(request.target).1).filter(|parameters| !parameters.is_empty());
    !request.headers.contains_key(header::CONTENT_ENCODING)
        && graphql::is_query(parameters, content_type, request.body)
}
