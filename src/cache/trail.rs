//! From one page of a list to the next.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use http::{Method, header};

use super::inspect::compute;
use super::{Cache, CacheRequest, FillError, UpstreamRequest};
use crate::http::paths;
use crate::model::{Entry, FetchError, FetchErrorKind, RedisTimeBudget};
use crate::rules::key::query;
use crate::rules::links;
use crate::rules::lists::pages;
use crate::store::TierKind;

/// The stored list, as far as it holds together.
#[derive(Default)]
pub struct Trail {
    pub length: usize,
    pub is_whole: bool,
    /// The first page could be read for a cursor. Not all that a route with `pages` serves need be JSON.
    pub is_readable: bool,
    /// Clients put the cursor into their own request, where they could have followed the link.
    ignores_links: bool,
}

/// The ways to ask for the page after some page.
pub struct Next {
    by_cursor: CacheRequest,
    /// `Some(None)` is a link that is not to be followed.
    by_link: Option<Option<CacheRequest>>,
}

impl Next {
    /// The one that clients will ask by.
    pub fn choose(self, trail: &Trail) -> Option<CacheRequest> {
        self.by_link.filter(|_| !trail.ignores_links).unwrap_or(Some(self.by_cursor))
    }
}

impl Cache {
    /// Follows the stored pages, and brings the newest copy of each into memory.
    pub(super) async fn trail(&self, first: &Arc<CacheRequest>) -> Trail {
        let (mut trail, mut seen) = (Trail::default(), HashSet::new());
        let limit = first.policy.pages.as_ref().map_or(0, |pages| pages.limit);
        let mut at = self.newest(first).await.map(|page| (Arc::clone(first), page));
        while let Some((ask, page)) = at.take() {
            trail.is_whole = !seen.insert(ask.key) || trail.length == limit;
            if trail.is_whole || !page.status.is_success() {
                break;
            }
            trail.length += 1;
            let Ok(next) = self.after(first, &ask, &page).await else {
                return Trail { is_whole: !trail.is_readable, ..trail };
            };
            trail.is_readable = true;
            let Some(Next { by_cursor, by_link }) = next else { return Trail { is_whole: true, ..trail } };
            for (ignores_links, ask) in
                by_link.flatten().map(|ask| (false, ask)).into_iter().chain([(true, by_cursor)])
            {
                if let Some(page) = self.newest(&ask).await {
                    (trail.ignores_links, at) = (ignores_links, Some((Arc::new(ask), page)));
                    break;
                }
            }
        }
        trail
    }

    async fn newest(&self, ask: &CacheRequest) -> Option<Arc<Entry>> {
        let redis_budget = RedisTimeBudget::default();
        self.find_anywhere(ask, &redis_budget).await?;
        self.store.promote(&ask.key, TierKind::Redis, &redis_budget).await;
        self.find(ask.lookup())
    }

    /// `page` is the response to `ask`. `None` if it is the last.
    pub(super) async fn after(
        &self,
        first: &CacheRequest,
        ask: &CacheRequest,
        page: &Entry,
    ) -> Result<Option<Next>, FillError> {
        let Some(config) = &first.policy.pages else { return Ok(None) };
        let headers = page.headers.to_map();
        let link = pages::next_link(&headers).filter(|_| config.next.is_none());
        let cursor = match config.next {
            Some(_) => {
                let config = config.clone();
                let body = self
                    .decoded(&headers, &page.content)
                    .await
                    .map_err(|reason| FillError::Refused(page.status, reason))?;
                let cursor =
                    compute(body.len(), move || pages::cursor_in_body(&config, &body).ok()).await.flatten();
                cursor.ok_or_else(|| {
                    FillError::Failed(FetchError::new(
                        FetchErrorKind::Protocol,
                        "a page of the list is not JSON",
                    ))
                })?
            }
            None => link.and_then(|link| pages::cursor_in_link(config, link)),
        };
        Ok(cursor.map(|cursor| {
            let (target, body) = pages::request_for_page(&first.request(), config, &cursor);
            let by_cursor =
                UpstreamRequest { target, ..first.with(first.method.clone(), body.into()) }.into();
            Next {
                by_cursor,
                by_link: link.filter(|_| first.method == Method::GET).map(|link| following(ask, link)),
            }
        }))
    }
}

/// The caller's credentials go along, so the link must lead to a cached read of the same upstream.
fn following(ask: &CacheRequest, link: &str) -> Option<CacheRequest> {
    let (upstream, link) = (&ask.backend.upstream, links::with_secrets(&ask.policy, &ask.target, link));
    let host = ask.headers.get(header::HOST).and_then(|host| host.to_str().ok());
    let target = links::resolve(upstream, &ask.target, host, &link)?;
    let path = paths::read(query::split(&target).0).filter(|path| path.loose.is_none())?;
    let policy = Arc::clone(upstream.policy_for(if path.normal.is_empty() { "/" } else { &path.normal }));
    let is_read = policy.cache && !policy.writes && !policy.graphql && policy.methods.contains(&Method::GET);
    let next = CacheRequest::from(UpstreamRequest {
        policy,
        target: target.clone(),
        ..ask.with(Method::GET, Bytes::new())
    });
    // A link without the token that the client has in its query would fetch as somebody else.
    (is_read && next.caller == ask.caller).then_some(next)
}
