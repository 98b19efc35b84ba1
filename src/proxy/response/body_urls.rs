//! Applying `rewrite_body_urls` to a response on its way to one client. A [`RewrittenBody`] streams through a
//! [`UrlRewriter`], so no body is held back for it.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header;
use http_body::{Body, Frame};

use super::body::ProxyBody;
use super::finalize::{ProxyResponse, WeakenedEtag};
use crate::cache::decode;
use crate::http::{digests, encoding, fields};
use crate::model::{BoxBody, FetchError, Outcome};
use crate::policy::Upstream;
use crate::rules::body_urls::UrlRewriter;

/// How much is rewritten in one step. A body that is no longer keeps a `Content-Length`.
const MAX_STEP: usize = 32 * 1024;
/// Other requests get the worker after this many steps.
const MAX_STEPS_IN_A_ROW: u32 = 8;
/// A scheme, the longest DNS name and a port. A longer `Host` would let a client multiply the size of a body.
const MAX_ORIGIN: usize = 8 + 253 + 6;

/// `public_origin` is the scheme and host at which the client reaches the proxy.
pub fn rewrite(response: &mut ProxyResponse, upstream: &Upstream, public_origin: &str) {
    let headers = &mut response.headers;
    let is_byte_range =
        headers.get(header::CONTENT_RANGE).is_some_and(|range| range.as_bytes().starts_with(b"bytes"));
    let is_own = matches!(response.outcome, Outcome::Local | Outcome::Failed { .. });
    if is_own
        || is_byte_range
        || !fields::is_json_text(headers)
        || !(1..=MAX_ORIGIN).contains(&public_origin.len())
    {
        return;
    }
    let Ok(coding) = encoding::from_headers(headers) else { return };
    encoding::describe_changed(headers);
    if coding.is_some() && encoding::describe_decoded(headers) {
        response.extensions.insert(WeakenedEtag);
    }
    if response.body.is_end_stream() {
        return;
    }

    let mut rewriter = UrlRewriter::new(upstream, public_origin);
    let source = match (std::mem::replace(&mut response.body, ProxyBody::empty()), coding) {
        (ProxyBody::Whole(bytes), None) if bytes.len() <= MAX_STEP => {
            response.body = ProxyBody::Whole([rewriter.push(&bytes), rewriter.finish()].concat().into());
            return;
        }
        (body, None) => BoxBody::new(body),
        (body, Some(coding)) => decode::decoded(BoxBody::new(body), coding),
    };
    let body =
        RewrittenBody { source: Some(source), rewriter, unread: Bytes::new(), trailers: None, steps: 0 };
    response.body = ProxyBody::Stream(BoxBody::new(body));
}

struct RewrittenBody {
    /// `None` once it has ended.
    source: Option<BoxBody>,
    rewriter: UrlRewriter,
    /// The rest of the source's latest chunk.
    unread: Bytes,
    trailers: Option<http::HeaderMap>,
    steps: u32,
}

impl Body for RewrittenBody {
    type Data = Bytes;
    type Error = FetchError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, FetchError>>> {
        let Self { source, rewriter, unread, trailers, steps } = self.get_mut();
        loop {
            if *steps == MAX_STEPS_IN_A_ROW {
                *steps = 0;
                ready!(pin!(tokio::task::yield_now()).poll(cx));
            }
            let output = if !unread.is_empty() {
                *steps += 1;
                rewriter.push(&unread.split_to(unread.len().min(MAX_STEP)))
            } else if let Some(body) = source {
                match ready!(Pin::new(body).poll_frame(cx)).transpose()?.map(Frame::into_data) {
                    Some(Ok(chunk)) => {
                        *unread = chunk;
                        continue;
                    }
                    Some(Err(frame)) => *trailers = frame.into_trailers().ok(),
                    None => {}
                }
                *source = None;
                rewriter.finish()
            } else {
                let Some(mut trailers) = trailers.take() else { return Poll::Ready(None) };
                fields::remove_where(&mut trailers, digests::is_digest);
                return Poll::Ready(Some(Ok(Frame::trailers(trailers))));
            };
            if !output.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(output.into()))));
            }
        }
    }
}
