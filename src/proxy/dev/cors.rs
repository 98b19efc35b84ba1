//! Answering for CORS in the upstream's place (Fetch, 3.2).

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};

use super::client::DevClient;
use crate::http::fields;
use crate::model::Outcome;
use crate::proxy::response::body::ProxyBody;
use crate::proxy::response::finalize::ProxyResponse;

const TRUE: HeaderValue = HeaderValue::from_static("true");

pub fn is_preflight(head: &Parts) -> bool {
    head.method == Method::OPTIONS
        && head.headers.contains_key(header::ORIGIN)
        && head.headers.contains_key(header::ACCESS_CONTROL_REQUEST_METHOD)
}

/// Grants what is asked for, by name: with credentials a browser takes no `*`.
pub fn preflight(request: &HeaderMap) -> ProxyResponse {
    let mut headers = HeaderMap::new();
    for (asked, granted) in [
        ("access-control-request-method", "access-control-allow-methods"),
        ("access-control-request-headers", "access-control-allow-headers"),
        ("access-control-request-private-network", "access-control-allow-private-network"),
    ] {
        for value in request.get_all(asked) {
            headers.append(granted, value.clone());
        }
    }
    headers.insert(header::ACCESS_CONTROL_MAX_AGE, 600.into());
    let status = StatusCode::NO_CONTENT;
    let body = ProxyBody::empty();
    ProxyResponse {
        status,
        headers,
        extensions: Default::default(),
        body,
        outcome: Outcome::Local,
        cache_use: Default::default(),
    }
}

/// Removes the upstream's CORS headers. Its `*` would let any web page read with the credentials in the config.
pub fn remove_upstream_grants(headers: &mut HeaderMap) {
    fields::remove_where(headers, |name| name.as_str().starts_with("access-control-"));
}

pub fn grant(headers: &mut HeaderMap, client: &DevClient) {
    if !fields::has_member(headers, header::VARY, "origin") {
        headers.append(header::VARY, HeaderValue::from_static("Origin"));
    }
    if client.is_foreign {
        return;
    }
    let Some(origin) = &client.origin else { return };
    let is_exposed = |name: &&str| *name != "set-cookie" && !name.starts_with("access-control-");
    let names: Vec<_> = headers.keys().map(HeaderName::as_str).filter(is_exposed).collect();
    if let Ok(exposed) = HeaderValue::try_from(names.join(", ")) {
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, exposed);
    }
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
    headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, TRUE);
    headers.insert("timing-allow-origin", origin.clone());
}
