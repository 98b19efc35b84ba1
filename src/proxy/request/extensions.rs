//! What a request takes along to the cache and the upstream, besides its head and body.

use std::sync::Arc;

use http::{HeaderValue, header};

use crate::cache::{ClientHost, UpstreamRequest};
use crate::http::fields;
use crate::model::InterimSender;
use crate::proxy::response::finalize::PublicOrigin;
use crate::rules::{invalidation, links};

/// Completes the extensions that the client's connection gave the request.
pub fn prepare(request: &mut UpstreamRequest, public_origin: &PublicOrigin) {
    if invalidation::has_destination(&request.method)
        && let Some(host) = &public_origin.host
    {
        request.extensions.insert(ClientHost(host.clone()));
    }
    if let Some(client) = request.extensions.remove::<InterimSender>()
        && request.backend.upstream.forward_1xx
    {
        let upstream = Arc::clone(&request.backend.upstream);
        let origin = public_origin.origin();
        let rewrites_links = upstream.rewrite_links && !public_origin.is_intercepted;
        request.extensions.insert(InterimSender::new(move |status, mut headers| {
            fields::strip_hop_by_hop(&mut headers);
            headers.remove(header::CONTENT_LENGTH);
            if rewrites_links {
                links::change_all(&mut headers, |url| {
                    links::towards_proxy(&upstream, &origin, url).unwrap_or_else(|| url.to_owned())
                });
            }
            client.send(status, headers);
        }));
    }
}

/// Passes the client's `Expect: 100-continue` on, if the upstream's 1xx responses reach that client.
pub fn forward_expectation(request: &mut UpstreamRequest) {
    if request.extensions.get::<InterimSender>().is_some() {
        request.headers.insert(header::EXPECT, HeaderValue::from_static("100-continue"));
    }
}
