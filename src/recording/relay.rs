//! Forwards a request that is being recorded, and copies the response to its client and to its `Ticket` as it arrives.
//!
//! This runs in a task of its own. A client that reads only the head of a response still gets all of it recorded.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use http::{Method, StatusCode, header};
use http_body::{Body, Frame};
use http_body_util::{BodyExt, StreamBody};
use tokio::sync::{mpsc, oneshot};

use super::capture::{self, Collector, RawBody};
use super::recorder::{PartialResponse, Ticket};
use crate::cache::{Cache, Payload, UpstreamRequest, decode};
use crate::http::encoding;
use crate::model::{BoxBody, FetchError, FetchErrorKind, ForwardReason, Outcome};
use crate::proxy::response::body::ProxyBody;
use crate::proxy::response::finalize::ProxyResponse;
use crate::upstream::SentToken;

/// How long a body of unknown length is read after its client has left. It may be a stream that never ends.
const GRACE: Duration = Duration::from_secs(2);

type Chunk = Result<Frame<Bytes>, FetchError>;

pub async fn relay(
    cache: Arc<Cache>,
    request: Arc<UpstreamRequest>,
    body: RawBody,
    mut ticket: Ticket,
) -> Result<ProxyResponse, FetchError> {
    let (head_sender, head) = oneshot::channel();
    tokio::spawn(async move {
        let payload = match body {
            RawBody::Memory(bytes) => Payload::Whole(bytes),
            spooled => Payload::Streaming(spooled.into_stream()),
        };
        let (mut head, mut body) = match cache.forward(&request, payload).await {
            Ok(response) => response.into_parts(),
            Err(error) => return drop(head_sender.send(Err(error))),
        };
        if let Some(SentToken(token)) = head.extensions.remove() {
            ticket.note_configured_token(&token);
        }
        let is_head = request.method == Method::HEAD;
        let has_content = !is_head && !body.is_end_stream();
        let has_length = body.size_hint().exact().is_some();
        // The client gets the decoded body too, as it will on replay.
        if has_content
            && head.status != StatusCode::PARTIAL_CONTENT
            && let Ok(Some(coding)) = encoding::from_headers(&head.headers)
        {
            // The ETag stays strong, because the client may send it back in `If-Match`.
            encoding::describe_changed(&mut head.headers);
            head.headers.remove(header::CONTENT_ENCODING);
            body = decode::decoded(body, coding);
        }
        let mut headers = capture::copy_headers(&head.headers);
        headers.0.retain(|(name, _)| is_head || name != header::CONTENT_LENGTH);
        let response = PartialResponse {
            status: head.status,
            headers,
            body: Collector::default(),
            truncated: has_content,
        };
        ticket.response = Some(response);

        let (client, mut chunks) = mpsc::channel(1);
        let mut client_body = ProxyBody::empty();
        if has_content {
            let frames = stream::poll_fn(move |cx| chunks.poll_recv(cx));
            client_body = ProxyBody::Stream(BoxBody::new(StreamBody::new(frames)));
        }
        let _ = head_sender.send(Ok(ProxyResponse {
            status: head.status,
            headers: head.headers,
            extensions: Default::default(),
            body: client_body,
            outcome: Outcome::Forwarded { why: ForwardReason::Bypass, reason: None },
            cache_use: Default::default(),
        }));
        if has_content {
            copy_body(body, has_length, &client, ticket).await;
        }
    });
    head.await.unwrap_or_else(|_| {
        Err(FetchError::new(FetchErrorKind::Internal, "the fetch ended before its response"))
    })
}

async fn copy_body(mut body: BoxBody, has_length: bool, client: &mpsc::Sender<Chunk>, mut ticket: Ticket) {
    let mut abandoned = std::pin::pin!(async {
        client.closed().await;
        tokio::time::sleep(GRACE).await;
    });
    let error = loop {
        let Some(response) = &mut ticket.response else { return };
        let frame = tokio::select! {
            frame = body.frame() => frame,
            () = &mut abandoned, if !has_length => None,
        };
        let frame = match frame {
            Some(Ok(frame)) => frame,
            Some(Err(error)) => break error,
            None => {
                response.truncated = false;
                return;
            }
        };
        if let Err(error) = response.body.push(frame.data_ref().map_or(&[], |chunk| chunk)).await {
            ticket.response = None;
            let error = capture::file_error(error);
            tracing::warn!("{error}");
            break error;
        }
        response.truncated = !body.is_end_stream();
        // It fails once the client has left.
        let _ = client.send(Ok(frame)).await;
    };
    drop(ticket);
    // The client has taken the last chunk once there is room again.
    if let Ok(permit) = client.reserve().await {
        permit.send(after_flush(error).await);
    }
}

/// hyper drops what it has buffered when a body fails, so it first gets a turn to write that.
pub async fn after_flush(error: FetchError) -> Chunk {
    tokio::task::yield_now().await;
    Err(error)
}
