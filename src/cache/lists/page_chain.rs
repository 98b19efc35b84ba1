//! From one page of a list to the next. A [`PageChain`] describes the stored pages, and a [`NextPage`] holds the
//! requests by which the page after one of them can be asked for.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method, header};

use crate::cache::{Cache, CacheRequest, FillError, UpstreamRequest, body};
use crate::http::paths;
use crate::model::{Entry, FetchError, FetchErrorKind, RedisTimeBudget};
use crate::policy::Pages;
use crate::rules::key::query;
use crate::rules::links;
use crate::rules::lists::pages::{self, Cursor};
use crate::store::{Store, TierKind};

/// The stored pages of a list, as far as each leads to the next.
#[derive(Default)]
pub struct PageChain {
    pub length: usize,
    pub is_whole: bool,
    /// The first page could be read for a cursor. Not all that a route with `pages` serves need be JSON.
    pub is_readable: bool,
    /// Clients put the cursor into their own request, where they could have followed the link.
    ignores_links: bool,
}

pub struct NextPage {
    /// With the cursor in the query or the form.
    by_cursor: CacheRequest,
    /// By the link, or with the cursor in the JSON body. It is used unless clients are seen to do otherwise.
    by_link: NextLink,
}

enum NextLink {
    Absent,
    /// It leads somewhere that the caller's credentials must not be sent.
    Refused,
    Follow(Box<CacheRequest>),
}

impl PageChain {
    /// Follows the stored pages, and brings the newest copy of each into memory.
    pub async fn follow(cache: &Cache, first: &Arc<CacheRequest>) -> Self {
        Self::follow_from(cache, first, newest(cache, first).await, |_| {}).await
    }

    /// As `follow`, from a first page that the caller has. It shows each page to `visit`.
    pub async fn follow_from(
        cache: &Cache,
        first: &Arc<CacheRequest>,
        mut stored: Option<Arc<Entry>>,
        mut visit: impl FnMut(&Arc<Entry>),
    ) -> Self {
        let mut chain = Self::default();
        let mut seen = HashSet::new();
        let limit = first.policy.pages.as_ref().map_or(0, |pages| pages.limit);
        let mut request = Arc::clone(first);
        while let Some(page) = stored.take() {
            chain.is_whole = !seen.insert(request.key) || chain.length == limit;
            if chain.is_whole || !page.status.is_success() {
                break;
            }
            chain.length += 1;
            visit(&page);
            let Ok(next) = NextPage::after(&cache.store, first, &request, &page).await else {
                return Self { is_whole: !chain.is_readable, ..chain };
            };
            chain.is_readable = true;
            let Some(NextPage { by_cursor, by_link }) = next else { return Self { is_whole: true, ..chain } };
            if let NextLink::Follow(by_link) = by_link
                && let Some(page) = newest(cache, &by_link).await
            {
                chain.ignores_links = false;
                request = Arc::from(by_link);
                stored = Some(page);
            } else if let Some(page) = newest(cache, &by_cursor).await {
                chain.ignores_links = true;
                request = Arc::new(by_cursor);
                stored = Some(page);
            }
        }
        chain
    }
}

async fn newest(cache: &Cache, request: &CacheRequest) -> Option<Arc<Entry>> {
    let redis_budget = RedisTimeBudget::default();
    cache.entries.find_in_tiers(request, &redis_budget).await?;
    cache.store.promote(&request.key, TierKind::Redis, &redis_budget).await;
    cache.entries.find(request.lookup())
}

impl NextPage {
    /// `page` is the response to `request`. `None` if it is the last page.
    pub async fn after(
        store: &Store,
        first: &CacheRequest,
        request: &CacheRequest,
        page: &Entry,
    ) -> Result<Option<Self>, FillError> {
        let Some(config) = &first.policy.pages else { return Ok(None) };
        let headers = page.headers.to_map();
        let mut link = None;
        let cursor = if config.next.is_some() {
            cursor_in_body(store, config, &headers, page).await?
        } else {
            link = pages::next_link(&headers);
            link.and_then(|link| pages::cursor_in_link(config, link))
                .map(|text| Cursor { text, is_number: false })
        };
        let Some(cursor) = cursor else { return Ok(None) };
        let (target, body) = pages::request_for_page(&first.view(), config, &cursor.text);
        let mut by_cursor =
            UpstreamRequest { target, ..first.deep_copy_with(first.method.clone(), body.into()) };
        by_cursor.parse_body_in_turn().await;
        let by_link = match link {
            Some(link) if first.method == Method::GET => match request_for_link(request, link) {
                Some(next) => NextLink::Follow(Box::new(next)),
                None => NextLink::Refused,
            },
            _ => match pages::json_for_page(&first.view(), config, &cursor) {
                Some(body) => {
                    let mut next = first.deep_copy_with(first.method.clone(), body.into());
                    next.parse_body_in_turn().await;
                    NextLink::Follow(Box::new(next.into()))
                }
                None => NextLink::Absent,
            },
        };
        Ok(Some(Self { by_cursor: by_cursor.into(), by_link }))
    }

    /// The request that clients will make, going by the stored `chain`.
    pub fn choose(self, chain: &PageChain) -> Option<CacheRequest> {
        match self.by_link {
            NextLink::Follow(by_link) if !chain.ignores_links => Some(*by_link),
            NextLink::Refused if !chain.ignores_links => None,
            _ => Some(self.by_cursor),
        }
    }
}

async fn cursor_in_body(
    store: &Store,
    config: &Pages,
    headers: &HeaderMap,
    page: &Entry,
) -> Result<Option<Cursor>, FillError> {
    let text = body::decoded(store, headers, &page.content).await;
    let text = text.map_err(|reason| FillError::Refused(page.status, reason))?;
    let config = config.clone();
    match body::compute(text.len(), move || pages::cursor_in_body(&config, &text)).await {
        Some(Ok(cursor)) => Ok(cursor),
        _ => Err(FillError::Failed(FetchError::new(
            FetchErrorKind::Protocol,
            "a page of the list is not JSON",
        ))),
    }
}

/// The caller's credentials go along, so the link must lead to a cached read of the same upstream.
fn request_for_link(request: &CacheRequest, link: &str) -> Option<CacheRequest> {
    let upstream = &request.backend.upstream;
    let link = links::with_secrets(&request.policy, &request.target, link);
    let host = request.headers.get(header::HOST).and_then(|host| host.to_str().ok());
    let target = links::resolve(upstream, &request.target, host, &link)?;
    let path = paths::read(query::split(&target).0).filter(|path| path.loose.is_none())?;
    let policy = Arc::clone(upstream.policy_for(if path.normal.is_empty() { "/" } else { &path.normal }));
    if !policy.cache || policy.writes || policy.graphql || !policy.methods.contains(&Method::GET) {
        return None;
    }
    let next = CacheRequest::from(UpstreamRequest {
        policy,
        target: target.clone(),
        ..request.deep_copy_with(Method::GET, Bytes::new())
    });
    // A link without the token that the client has in its query would fetch as somebody else.
    (next.caller == request.caller).then_some(next)
}
