//! `GET /api/entries/ID`: one entry, and its `/headers` and `/body`.

use std::sync::Arc;

use http::{HeaderValue, Response, StatusCode, header};

use super::{advice, entries};
use crate::admin::reply::ApiError;
use crate::admin::schema::{EntryDetails, EntryReply, HeaderLine, HeadersReply};
use crate::admin::{Admin, reply};
use crate::cache::decode;
use crate::model::{BoxBody, Entry, EntryId, FOREVER, Scope, Summary, Timestamp, whole};
use crate::rules::key::query;
use crate::rules::lists::pages;

impl Admin {
    /// `path` is what follows `/api/entries/`.
    pub(in crate::admin) async fn entry(&self, path: &str) -> Result<Response<BoxBody>, ApiError> {
        let shows_bodies = self.control.config().admin.show_bodies;
        match path.split_once('/') {
            None => {
                let entry = self.find_entry(path).await?;
                let details = describe(&entry, self.cache.now());
                let is_first_page = self.scopes_of(&entry).len() > 1;
                Ok(reply::json(&EntryReply { details, is_first_page, shows_bodies }).map(whole))
            }
            Some((_, "headers" | "body")) if !shows_bodies => Err(ApiError::new(
                StatusCode::FORBIDDEN,
                "stored headers and bodies may be private; set `admin.show_bodies = true` to show them",
            )),
            Some((id, "headers")) => Ok(reply::json(&headers(&*self.find_entry(id).await?)).map(whole)),
            Some((id, "body")) => Ok(attachment(&*self.find_entry(id).await?)),
            Some(_) => Err(ApiError::new(StatusCode::NOT_FOUND, "an entry has only /headers and /body")),
        }
    }

    pub(super) async fn find_entry(&self, id: &str) -> Result<Arc<Entry>, ApiError> {
        let unknown = || {
            ApiError::new(
                StatusCode::NOT_FOUND,
                "no entry has that id; it may have expired, or been purged or evicted",
            )
        };
        let id = EntryId::parse(id).ok_or_else(unknown)?;
        self.cache.store.find_by_id(id).await.ok_or_else(unknown)
    }

    /// What a purge of the entry's URL covers. For a list's first page, that includes the later pages.
    pub(super) fn scopes_of(&self, entry: &Entry) -> Vec<Scope> {
        let config = self.control.config();
        let url = entry.resource.url.clone();
        let Some(upstream) =
            config.upstreams.iter().find(|upstream| upstream.name == entry.resource.upstream)
        else {
            return vec![Scope::Url(url)];
        };
        let path = query::split(&url).0.strip_prefix(&upstream.mount).filter(|path| !path.is_empty());
        let policy = upstream.policy_for(path.unwrap_or("/"));
        pages::scopes(policy, url)
    }
}

pub fn is_never(deadline: Timestamp, now: Timestamp) -> bool {
    deadline.since(now) > FOREVER / 2
}

pub fn describe(entry: &Entry, now: Timestamp) -> EntryDetails {
    let deadline = |moment| if is_never(moment, now) { "forever".into() } else { reply::time(moment) };
    EntryDetails {
        summary: entries::describe(Summary::new(entry, "memory", now), now),
        stored_at: reply::time(entry.timing.response_time),
        fresh_until: deadline(entry.freshness.fresh_until),
        stale_while_revalidate_until: deadline(entry.freshness.swr_until),
        stale_if_error_until: deadline(entry.freshness.sie_until),
        kept_until: deadline(entry.freshness.discard_at),
        vary: entry.labels.variant().map(advice::varied_headers).unwrap_or_default(),
    }
}

fn headers(entry: &Entry) -> HeadersReply {
    let mut headers = Vec::new();
    for (name, value) in entry.headers.iter() {
        headers.push(HeaderLine { name: name.to_string(), value: String::from_utf8_lossy(&value).into() });
    }
    HeadersReply { headers }
}

/// The decoded body. It is the upstream's text, so no browser may run it as a page of the admin listener.
fn attachment(entry: &Entry) -> Response<BoxBody> {
    let mut body = entry.content.clone().into_stream();
    if let Some(coding) = entry.coding {
        body = decode::decoded(body, coding);
    }
    let mut response = Response::new(body);
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
    headers.insert(header::CONTENT_DISPOSITION, HeaderValue::from_static("attachment"));
    headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("default-src 'none'; sandbox"));
    response
}
