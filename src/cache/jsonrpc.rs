//! Gives a JSON-RPC reply that was fetched for one call the `id` of another.

use http::header;

use super::{CacheRequest, CacheResponse, ResponseBody, body};
use crate::http::{encoding, fields};
use crate::model::{BoxBody, FetchError, Outcome, StoredBody};
use crate::rules::jsonrpc;
use crate::store::Store;

/// `None` if the reply cannot be made this call's own, which must then be sent itself.
pub async fn with_own_id(
    store: &Store,
    request: &CacheRequest,
    mut response: CacheResponse,
) -> Result<Option<CacheResponse>, FetchError> {
    let own_id = request.parsed.as_ref().and_then(|parsed| request.body.get(parsed.rpc_id.clone()?));
    // The call that was sent has its own reply, which may be a stream that must not be held back.
    let was_sent = matches!(response.outcome, Outcome::Fetched { collapsed: false, .. });
    if was_sent {
        return Ok(Some(response));
    }
    let Some(own_id) = own_id else { return Ok(Some(response)) };

    let content = match response.body {
        ResponseBody::Cached(content) if content.pieces().is_some() => content,
        other => {
            let mut stream: BoxBody = other.into_stream();
            let Ok(content) = body::read_ahead(store, &mut stream).await? else { return Ok(None) };
            content
        }
    };
    let Ok(reply) = body::decoded(store, &response.headers, &content).await else { return Ok(None) };
    let is_event_stream = fields::is_event_stream(&response.headers);
    let searched = reply.clone();
    let found = body::compute(reply.len(), move || jsonrpc::reply_id(&searched, is_event_stream)).await;
    let Some(id) = found.flatten() else {
        // An error page has no id to replace.
        response.body = ResponseBody::Cached(content);
        return Ok(if response.status.is_success() { None } else { Some(response) });
    };

    let pieces = [reply.slice(..id.start), request.body.slice_ref(own_id), reply.slice(id.end..)];
    let content = StoredBody::chunked(pieces.into_iter().collect());
    encoding::describe_decoded(&mut response.headers);
    response.headers.remove(header::ETAG);
    if !is_event_stream {
        response.headers.insert(header::CONTENT_LENGTH, content.len().into());
    }
    Ok(Some(CacheResponse { body: ResponseBody::Cached(content), coding: None, ..response }))
}
