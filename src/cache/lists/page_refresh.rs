//! Refreshing a paged list. A `PageRefresh` fetches every page without storing it, and the new pages then replace
//! the old ones together, so that a client never mixes the two.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::page_chain::{NextPage, PageChain};
use crate::cache::coalesce::{FlightKey, LeaseRequest, LockOutcome, SharedBody};
use crate::cache::fetch::{self, Conditions, Download, Downloaded, Fill, JudgedBody};
use crate::cache::limits::Permit;
use crate::cache::{Cache, CacheRequest, FillError, FillResult, refresh};
use crate::model::{Entry, FOREVER, NoCacheReason, RedisTimeBudget};
use crate::rules::lists::pages;
use crate::store::PurgeEpoch;

/// Sets a page refresh's lease apart from that of a fetch of the first page alone, which must not wait for it.
const LEASE_SALT: u64 = 0x7761_6c6b;
/// How often one page is tried while the upstream asks us to wait.
const MAX_TRIES: u32 = 8;
/// A refresh that is asked to wait for longer gives up, to free its task.
const MAX_PAUSE: Duration = Duration::from_secs(15 * 60);
const PAUSE_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// How many pages to fetch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PageDepth {
    /// As many as are stored, or all if the stored list is whole.
    AsFarAsRead,
    ToTheEnd,
}

struct PageRefresh<'a> {
    cache: &'a Cache,
    first: &'a Arc<CacheRequest>,
    key: FlightKey,
    epoch: PurgeEpoch,
}

/// `None` if the refresh is no longer needed, or if another one does the work.
pub async fn run(
    cache: &Cache,
    first: &Arc<CacheRequest>,
    depth: PageDepth,
    is_unneeded: impl Fn() -> bool,
) -> Option<FillResult> {
    let refresh = PageRefresh::begin(cache, first)?;
    let lease_request = LeaseRequest {
        request: first,
        number: refresh.key.lease_number() ^ LEASE_SALT,
        redis_budget: &RedisTimeBudget::default(),
        max_wait: FOREVER,
    };
    let lease = match lease_request.acquire_for_refresh(cache, is_unneeded).await {
        LockOutcome::Acquired(lease) => lease,
        LockOutcome::FilledByPeer => {
            // The new first page must not lead to old pages that are still fresh here.
            PageChain::follow(cache, first).await;
            return None;
        }
        LockOutcome::PeerFailed => return Some(Err(FillError::peer_failed())),
    };
    let result = match refresh.fetch_all(depth).await {
        Ok(pages) => cache.store.put_pages(pages, refresh.epoch, lease).map_err(refused),
        Err(cause) => {
            // The instances that waited then back off too, and do not fail one after the other.
            if let Some(lease) = lease {
                lease.release();
            }
            Err(cause)
        }
    };
    cache.history.update(&first.resource, |history| history.refresh = Some((cache.now(), result.clone())));
    Some(result)
}

fn refused(reason: NoCacheReason) -> FillError {
    FillError::Refused(StatusCode::OK, reason)
}

impl<'a> PageRefresh<'a> {
    /// `None` if the list is being refreshed already, and has not been purged since that began.
    fn begin(cache: &'a Cache, first: &'a Arc<CacheRequest>) -> Option<Self> {
        let key = FlightKey::current(&cache.store, first);
        let epoch = cache.store.epoch();
        let tags =
            cache.entries.find(first.lookup()).map(|old| old.labels.tags().to_vec()).unwrap_or_default();
        let mut refreshing = cache.lists.refreshing.lock();
        if refreshing.get(&key).is_some_and(|begun| !cache.store.purged_since(*begun, &first.resource, &tags))
        {
            return None;
        }
        refreshing.insert(key, epoch);
        Some(Self { cache, first, key, epoch })
    }

    async fn fetch_all(&self, depth: PageDepth) -> Result<Vec<Entry>, FillError> {
        let store = &self.cache.store;
        let url = &*self.first.resource.url;
        let chain = PageChain::follow(self.cache, self.first).await;
        let limit = self.first.policy.pages.as_ref().map_or(1, |pages| pages.limit);
        let wanted = if chain.is_whole || depth == PageDepth::ToTheEnd { limit } else { chain.length.max(1) };
        let mut fetched = Vec::<Entry>::new();
        let mut seen = HashSet::new();
        let mut weight = 0;
        let mut next = Some(Arc::clone(self.first));
        while let Some(request) = next.take() {
            if !seen.insert(request.key) || fetched.len() >= wanted {
                break;
            }
            let page = self.fetch_with_retries(&request, fetched.first()).await?;
            if !page.status.is_success() {
                // As for any entry, a 404 or a redirect replaces the first page.
                if fetched.is_empty() {
                    return Ok(vec![page]);
                }
                return Err(FillError::Refused(page.status, NoCacheReason::Status));
            }
            if chain.length == 0 {
                // With no old list to keep whole, clients may as well have each page at once.
                store.put(page.clone_for_update(), self.epoch, |_| false).1.map_err(refused)?;
            }
            weight += page.weight();
            if weight > store.max_list_weight() {
                tracing::warn!(url, "this list is too large to be refreshed as one; raise store.memory");
                return Err(refused(NoCacheReason::OverBudget));
            }
            next = match NextPage::after(store, self.first, &request, &page).await {
                Err(_) if fetched.is_empty() && !chain.is_readable => None,
                after => after?.and_then(|next| next.choose(&chain)).map(Arc::new),
            };
            fetched.push(page);
        }
        if fetched.len() == limit && seen.len() > limit {
            tracing::warn!(url, limit, "this list has more pages than pages.limit");
        }
        let now = self.cache.now();
        for page in &mut fetched {
            pages::set_response_time(page, now);
        }
        Ok(fetched)
    }

    /// One page. It is tried again where the upstream has asked us to wait.
    async fn fetch_with_retries(
        &self,
        request: &CacheRequest,
        first_page: Option<&Entry>,
    ) -> Result<Entry, FillError> {
        let limits = &request.backend.limits;
        let mut tries = 0;
        loop {
            self.wait_out_pause(request, first_page).await?;
            let mut permit = limits.admit_background(&request.policy).await.map_err(FillError::Failed)?;
            self.check_fence(first_page)?;
            let old = self.cache.entries.find(request.lookup());
            let now = self.cache.now();
            if refresh::is_optional(old.as_deref(), now) {
                if !limits.spend_quota_unpaced(request, now) {
                    return Err(FillError::Refused(StatusCode::TOO_MANY_REQUESTS, NoCacheReason::Error));
                }
                permit.has_spent_quota = true;
            }
            let fill = Fill { may_remove_old: first_page.is_none(), ..Fill::new(self.cache, request, old) };
            let cause = match fetch_page(&fill, permit).await {
                Ok(mut page) => {
                    fill.record(&Ok(()));
                    fill.adapt(&mut page);
                    return Ok(page);
                }
                Err(cause) => cause,
            };
            fill.record(&Err(cause.clone()));
            let FillError::Refused(status, _) = cause else { return Err(cause) };
            let now = self.cache.now();
            if status == StatusCode::TOO_MANY_REQUESTS && !limits.is_paused(request, now) {
                limits.pause(request, request.caller, Duration::from_secs(1 << tries), now);
            }
            tries += 1;
            if !limits.is_paused(request, now) || tries == MAX_TRIES {
                return Err(cause);
            }
        }
    }

    async fn wait_out_pause(&self, request: &CacheRequest, first_page: Option<&Entry>) -> FillResult {
        loop {
            let left = request.backend.limits.paused_until(request, request.caller).since(self.cache.now());
            if left.is_zero() {
                return Ok(());
            }
            self.check_fence(first_page)?;
            if left > MAX_PAUSE {
                return Err(FillError::Refused(StatusCode::TOO_MANY_REQUESTS, NoCacheReason::Error));
            }
            tokio::time::sleep(PAUSE_POLL_INTERVAL).await;
        }
    }

    /// A list that has been purged since the refresh began could not be stored, so no more quota is spent on it.
    fn check_fence(&self, first_page: Option<&Entry>) -> FillResult {
        let tags = first_page.map_or(&[][..], |page| page.labels.tags());
        if self.cache.store.purged_since(self.epoch, &self.first.resource, tags) {
            return Err(refused(NoCacheReason::Purged));
        }
        Ok(())
    }
}

impl Drop for PageRefresh<'_> {
    fn drop(&mut self) {
        let mut refreshing = self.cache.lists.refreshing.lock();
        if refreshing.get(&self.key) == Some(&self.epoch) {
            refreshing.remove(&self.key);
        }
    }
}

/// Every stage of a fill but the last: the page with its body, not yet stored.
async fn fetch_page(fill: &Fill<'_>, permit: Permit) -> Result<Entry, FillError> {
    let _fetch = fill.cache.tasks.fetches.enter();
    let judged = fill.fetch_and_judge(Conditions::Ours, Some(permit)).await.map_err(FillError::Failed)?;
    let refused = |reason| FillError::Refused(judged.upstream_status, reason);
    judged.stored.map_err(refused)?;
    let entry = judged.entry.ok_or(refused(NoCacheReason::Status))?;
    let body = match judged.body {
        JudgedBody::Unchanged(content) => return Ok(Entry { content, ..entry }),
        JudgedBody::Incoming(body) => body,
    };
    let no_readers = SharedBody::default();
    let mut download = Download::new(fill, &no_readers, body, Ok(()), judged.is_error);
    // Nobody reads this body, so one that may never end gets no more time than an abandoned fetch.
    let limit = if download.length().is_some() { FOREVER } else { fill.request.timeout() };
    let reason = match download.prepare(&entry).await {
        Err(reason) => reason,
        Ok(()) => match tokio::time::timeout(limit, download.read_to_end(entry, &judged.headers))
            .await
            .unwrap_or(Ok(Downloaded::NotKept(NoCacheReason::Stream)))
        {
            Ok(Downloaded::Whole(entry)) => return entry.map(|entry| *entry).map_err(refused),
            Ok(Downloaded::NotKept(reason)) => reason,
            Err(failure) => {
                fetch::log_truncated(fill.request, &failure);
                return Err(FillError::Failed(failure));
            }
        },
    };
    if !judged.is_error {
        fill.note_result(judged.status, Err(reason));
    }
    Err(refused(reason))
}
