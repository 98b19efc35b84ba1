//! Patching: bringing the stored copies of a list up to date with a [`CompletedWrite`], before the writer hears of
//! it. A `ListUpdate` does this for one list, and purges the copies that it cannot patch.

use std::sync::Arc;

use bytes::Bytes;
use http::{Method, StatusCode};

use crate::cache::{Cache, CacheRequest, UpstreamRequest, body, refresh};
use crate::http::{encoding, fields};
use crate::model::{Entry, IndexRange, Purge, ResourceId, Scope, StoredBody, Timestamp, Unpatched};
use crate::rules::key::vary;
use crate::rules::lists::collections::{self, ListChange, WrittenItem};
use crate::store::{Lease, Patch, PurgeEpoch};
use crate::telemetry::ListEvent;

/// How many copies of a list one write patches.
const MAX_COPIES: usize = 16;
/// How many entries of a list's URL are searched for the writer's own copies.
const MAX_SEARCHED: usize = 1024;

/// A write that may have changed something.
pub struct CompletedWrite<'a> {
    pub request: &'a UpstreamRequest,
    /// Taken before it was sent.
    pub epoch: PurgeEpoch,
    pub sent: Timestamp,
    /// The status and the decoded body. `None` where the outcome, or the writer, is unknown.
    pub reply: Option<(StatusCode, Bytes)>,
}

struct ListUpdate<'a> {
    cache: &'a Arc<Cache>,
    write: &'a CompletedWrite<'a>,
    change: &'a ListChange<'a>,
    list: ResourceId,
}

/// Carries out a write's `purges`, and patches the lists that it changes where that is possible.
pub async fn update_lists(
    cache: &Arc<Cache>,
    write: &CompletedWrite<'_>,
    changes: &[ListChange<'_>],
    mut purges: Vec<Purge>,
) {
    // Each list's own fallback says what becomes of it.
    let is_of_a_list = |url: &str| {
        let path = url.split('?').next().unwrap_or_default().trim_end_matches('/');
        changes.iter().any(|change| change.is_one_list && change.url() == path)
    };
    purges.retain(|purge| !matches!(&purge.scope, Scope::Url(url) | Scope::Prefix(url) if is_of_a_list(url)));
    for change in changes {
        let list =
            ResourceId { upstream: write.request.backend.upstream.name.clone(), url: change.url().into() };
        ListUpdate { cache, write, change, list }.run(std::mem::take(&mut purges)).await;
    }
}

impl ListUpdate<'_> {
    /// `other_purges` are the rest of the write's purges, which are carried out in the same step.
    async fn run(&self, other_purges: Vec<Purge>) {
        let Self { cache, write, change, .. } = *self;
        let written = match &write.reply {
            Some((status, body)) => change.written(*status, body),
            None => Err(Unpatched::Outcome),
        };
        let mut purges = change.fallback_purges(&write.request.policy, written.as_ref().ok(), cache.now());

        let _lock = cache.lists.lock(&self.list).await;
        let mut patch = Patch::new(cache.store.epoch_for_copy());
        let prepared = match written {
            Ok(written) => self.prepare(&written, &mut patch).await,
            Err(reason) => Err(reason),
        };
        // Other instances must remove their copies, even where the fallback would keep them.
        for (old, _) in &patch.copies {
            purges.push(change.purge(Scope::Tag(collections::own_tag(old)), None));
        }
        let offered = patch.copies.len();
        let (patched, purged) =
            cache.store.patch(patch, &purges, &other_purges, &write.request.redis_budget).await;

        let metrics = &write.request.backend.metrics;
        metrics.list(ListEvent::Patched, u64::from(patched > 0));
        metrics.list(ListEvent::RefetchSaved, patched as u64);
        let reason = if offered > patched {
            Unpatched::Overlap
        } else if purged > patched {
            prepared.err().unwrap_or(Unpatched::OtherCopy)
        } else {
            return;
        };
        tracing::debug!(url = &*self.list.url, reason = reason.name(), "a list was not patched");
        metrics.fell_back(reason);
        if change.collection.falls_back_to_stale
            && change.is_one_list
            && !write.request.is_on_login_connection()
        {
            self.refresh_own_copies();
        }
    }

    /// Adds the copies that it can patch to `patch`, and gives the reason for one that it could not.
    async fn prepare(&self, written: &WrittenItem, patch: &mut Patch) -> Result<(), Unpatched> {
        let store = &self.cache.store;
        let request = self.write.request;
        let tag = self.change.writers_tag(request.view(), written).ok_or(Unpatched::OtherCopy)?;
        let locked = store.coordinator().lock_list(&self.list, &request.redis_budget).await;
        request
            .backend
            .metrics
            .list(if locked.is_ok() { ListEvent::LockWon } else { ListEvent::LockLost }, 1);
        patch.leases.extend(locked.map_err(|_| Unpatched::Lock)?);
        patch.epoch = store.epoch_for_copy();

        let items = [self.change.item_tags(Some(written)), self.change.item_tags(None)].concat();
        if store.has_purged_tag(self.write.epoch, &self.list.upstream, &items) {
            return Err(Unpatched::Overlap);
        }
        let mut outcome = Ok(());
        for old in store.gather(&tag, MAX_COPIES, &request.redis_budget).await {
            match self.patched_copy(&old, written, &mut patch.leases).await {
                Ok(new) => patch.copies.push((old, new)),
                Err(reason) => outcome = Err(reason),
            }
        }
        outcome
    }

    async fn patched_copy(
        &self,
        old: &Entry,
        written: &WrittenItem,
        leases: &mut Vec<Lease>,
    ) -> Result<Entry, Unpatched> {
        let store = &self.cache.store;
        let request = self.write.request;
        let policy = Arc::clone(self.change.policy());
        if !vary::VaryMatcher::new(&policy, &request.headers).fits_writer(old) {
            return Err(Unpatched::OtherCopy);
        }
        if old.timing.response_time > self.write.sent || is_being_fetched(self.cache, old) {
            return Err(Unpatched::Refresh);
        }
        let locked = store.coordinator().lock_entry(&old.key, &request.redis_budget).await;
        leases.extend(locked.map_err(|_| Unpatched::Refresh)?);

        let headers = old.headers.to_map();
        if encoding::is_opaque(&headers) {
            return Err(Unpatched::List);
        }
        let text = body::decoded(store, &headers, &old.content).await.map_err(|_| Unpatched::List)?;
        let collection = self.change.collection.clone();
        let written = written.clone();
        let work = body::compute(text.len(), move || {
            let text = collections::patch(&collection, &policy, &headers, &text, &written)?;
            Ok((collections::patched_headers(headers, &text), text))
        });
        let (headers, text) = work.await.unwrap_or(Err(Unpatched::List))?;
        if text.len() as u64 > store.max_object() {
            return Err(Unpatched::Size);
        }
        let reservation =
            store.reserve(text.len() as u64 + StoredBody::PIECE_OVERHEAD).ok_or(Unpatched::Size)?;
        let content = StoredBody::Contiguous(reservation.hold(text));
        let mut new =
            Entry { headers, coding: None, content, body_id: Entry::new_body_id(), ..old.clone_for_update() };
        new.timing.revision = new.timing.revision.saturating_add(1);
        Ok(new)
    }

    /// Refreshes the copies that a GET with the writer's headers finds. Any other is refreshed when it is next read.
    fn refresh_own_copies(&self) {
        let write = self.write.request;
        let url = &self.list.url;
        let ranges = [IndexRange::Url(url.clone()), IndexRange::Prefix(format!("{url}?").into())];
        for entry in ranges.iter().flat_map(|range| self.cache.store.in_memory(range, MAX_SEARCHED)) {
            let Some(target) = entry.resource.url.strip_prefix(&write.backend.upstream.mount) else {
                continue;
            };
            let mut read = write.deep_copy_with(Method::GET, Bytes::new());
            read.policy = Arc::clone(self.change.policy());
            read.target = target.into();
            fields::remove_where(&mut read.headers, |name| {
                name.as_str().starts_with("content-") || name.as_str().starts_with("if-")
            });
            let read = CacheRequest::from(read);
            let is_own = self.cache.entries.find(read.lookup()).is_some_and(|own| Arc::ptr_eq(&own, &entry));
            if is_own && entry.freshness.soft_purge.is_some() {
                refresh::schedule(self.cache, &entry, &read, self.cache.now());
            }
        }
    }
}

/// Whether a fetch that could still replace `entry` is under way.
pub fn is_being_fetched(cache: &Cache, entry: &Entry) -> bool {
    let epochs = [cache.coalescer.epochs_of(&entry.key), cache.lists.epochs_of(&entry.key)].concat();
    epochs.into_iter().any(|epoch| !cache.store.purged_since(epoch, &entry.resource, entry.labels.tags()))
}
