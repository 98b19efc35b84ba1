//! Bringing a cached list up to date with a write, before the writer hears of it.

use std::hash::BuildHasher;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};

use super::inspect::compute;
use super::{Cache, CacheRequest, UpstreamRequest};
use crate::http::{encoding, fields};
use crate::model::{
    Entry, IndexRange, Purge, ResourceId, Scope, SoftPurge, StoredBody, Timestamp, Unpatched,
};
use crate::rules::dev_mode;
use crate::rules::key::vary;
use crate::rules::lists::collections;
use crate::rules::lists::collections::{ListChange, WrittenItem};
use crate::store::{Lease, Patch, PurgeEpoch};
use crate::telemetry::ListEvent;

/// How many copies of a list one write patches, or refreshes.
const MAX_COPIES: usize = 16;

/// Writes to one list take turns here, and then at the fleet's lock. Lists that land on one slot share it.
pub struct Locks {
    slots: [tokio::sync::Mutex<()>; 256],
    hasher: foldhash::quality::RandomState,
}

impl Default for Locks {
    fn default() -> Self {
        Self { slots: std::array::from_fn(|_| Default::default()), hasher: Default::default() }
    }
}

/// A write that may have changed something.
pub struct Finished<'a> {
    pub request: &'a UpstreamRequest,
    /// Taken before it was sent.
    pub epoch: PurgeEpoch,
    pub sent: Timestamp,
    /// The status and the decoded body. `None` where the outcome, or the writer, is unknown.
    pub reply: Option<(StatusCode, Bytes)>,
}

impl Cache {
    /// Carries out a write's `purges`, patching the lists that it changes where it can.
    pub(super) async fn update_lists(
        self: &Arc<Self>,
        write: &Finished<'_>,
        changes: &[ListChange<'_>],
        mut purges: Vec<Purge>,
    ) {
        // Each list's own fallback says what becomes of it.
        let is_of_a_list = |url: &str| {
            let path = url.split('?').next().unwrap_or_default().trim_end_matches('/');
            changes.iter().any(|change| change.is_one_list && change.url() == path)
        };
        purges.retain(
            |purge| !matches!(&purge.scope, Scope::Url(url) | Scope::Prefix(url) if is_of_a_list(url)),
        );
        for change in changes {
            self.update_list(write, change, std::mem::take(&mut purges)).await;
        }
    }

    #[expect(clippy::indexing_slicing, reason = "the index is a remainder of the length")]
    async fn update_list(
        self: &Arc<Self>,
        write: &Finished<'_>,
        change: &ListChange<'_>,
        others: Vec<Purge>,
    ) {
        let (request, now) = (write.request, self.clock.now());
        let (upstream, metrics) = (&request.backend.upstream.name, &request.backend.metrics);
        let written = write
            .reply
            .as_ref()
            .ok_or(Unpatched::Outcome)
            .and_then(|(status, body)| change.written(*status, body));
        let soft_purge = match request.policy.soft_purges_on_write {
            // A developer must not be shown old data, however long the list takes.
            true => Some(dev_mode::last_resort(now)),
            false => {
                change.collection.falls_back_to_stale.then_some(SoftPurge { at: now, last_resort: false })
            }
        };
        let purge = |scope, soft_purge| Purge { upstream: Some(Arc::clone(upstream)), scope, soft_purge };
        let mut purges: Vec<Purge> =
            change.scopes().into_iter().map(|scope| purge(scope, soft_purge)).collect();
        purges.extend(
            change.item_tags(written.as_ref().ok()).into_iter().map(|tag| purge(Scope::Tag(tag), None)),
        );

        let resource = ResourceId { upstream: Arc::clone(upstream), url: change.url().into() };
        let slot = self.list_locks.hasher.hash_one(&resource) as usize % self.list_locks.slots.len();
        let _turn = self.list_locks.slots[slot].lock().await;
        let mut patch = Patch::new(self.store.epoch_for_copy());
        let reason = match written {
            Ok(written) => self.prepare(write, change, &resource, &written, &mut patch).await.err(),
            Err(reason) => Some(reason),
        };
        // Other instances must let go of their copies, even where the fallback would keep them.
        purges.extend(patch.copies.iter().map(|(old, _)| purge(Scope::Tag(collections::own_tag(old)), None)));
        let prepared = patch.copies.len();
        let (patched, ended) = self.store.patch(patch, &purges, &others, &request.redis_budget).await;

        metrics.list(ListEvent::Patched, u64::from(patched > 0));
        metrics.list(ListEvent::RefetchSaved, patched as u64);
        if ended > patched || prepared > patched {
            let reason =
                if prepared > patched { Unpatched::Overlap } else { reason.unwrap_or(Unpatched::OtherCopy) };
            tracing::debug!(url = &*resource.url, reason = reason.name(), "a list was not patched");
            metrics.fell_back(reason);
            if change.collection.falls_back_to_stale && change.is_one_list {
                self.refresh_own_copies(request, change, &resource);
            }
        }
    }

    /// Adds what it can to `patch`, and gives the reason for a copy that it could not.
    async fn prepare(
        &self,
        write: &Finished<'_>,
        change: &ListChange<'_>,
        resource: &ResourceId,
        written: &WrittenItem,
        patch: &mut Patch,
    ) -> Result<(), Unpatched> {
        let (request, redis_budget) = (write.request, &write.request.redis_budget);
        let tag = change.writers_tag(request.request()).ok_or(Unpatched::OtherCopy)?;
        let locked = self.lock_in_fleet(resource, write).await;
        request
            .backend
            .metrics
            .list(if locked.is_ok() { ListEvent::LockWon } else { ListEvent::LockLost }, 1);
        patch.leases.extend(locked?);
        patch.epoch = self.store.epoch_for_copy();

        let items = [change.item_tags(Some(written)), change.item_tags(None)].concat();
        if self.store.has_purged_tag(write.epoch, &resource.upstream, &items) {
            return Err(Unpatched::Overlap);
        }
        let mut outcome = Ok(());
        for old in self.store.gather(&tag, MAX_COPIES, redis_budget).await {
            match self.patched_copy(write, change, &old, written, &mut patch.leases).await {
                Ok(new) => patch.copies.push((old, new)),
                Err(reason) => outcome = Err(reason),
            }
        }
        outcome
    }

    async fn lock_in_fleet(
        &self,
        resource: &ResourceId,
        write: &Finished<'_>,
    ) -> Result<Option<Lease>, Unpatched> {
        self.store
            .coordinator()
            .lock_list(resource, &write.request.redis_budget)
            .await
            .map_err(|_| Unpatched::Lock)
    }

    async fn patched_copy(
        &self,
        write: &Finished<'_>,
        change: &ListChange<'_>,
        old: &Entry,
        written: &WrittenItem,
        leases: &mut Vec<Lease>,
    ) -> Result<Entry, Unpatched> {
        let (policy, headers) = (Arc::clone(change.policy()), old.headers.to_map());
        if !vary::VaryMatcher::new(&policy, &write.request.headers).fits(old) {
            return Err(Unpatched::OtherCopy);
        }
        if old.timing.response_time > write.sent || self.is_fetching(old) {
            return Err(Unpatched::Refresh);
        }
        let locked = self.store.coordinator().lock_entry(&old.key, &write.request.redis_budget).await;
        leases.extend(locked.map_err(|_| Unpatched::Refresh)?);
        let text = self.decoded(&headers, &old.content).await.ok().filter(|_| !encoding::is_opaque(&headers));
        let (text, collection, written) =
            (text.ok_or(Unpatched::List)?, change.collection.clone(), written.clone());
        let work = compute(text.len(), move || {
            let text = collections::patch(&collection, &policy, &headers, &text, &written)?;
            Ok((collections::patched_headers(headers, &text), text))
        });
        let (headers, text) = work.await.unwrap_or(Err(Unpatched::List))?;
        let fits = text.len() as u64 <= self.store.max_object();
        let room = fits.then(|| self.store.reserve(text.len() as u64 + StoredBody::PIECE_OVERHEAD)).flatten();
        let content = StoredBody::Contiguous(room.ok_or(Unpatched::Size)?.hold(text));
        let mut new =
            Entry { headers, coding: None, content, body_id: Entry::new_body_id(), ..old.clone_for_update() };
        new.timing.revision = new.timing.revision.saturating_add(1);
        Ok(new)
    }

    /// Those that a GET with the writer's headers names. Any other is refreshed when it is next read.
    fn refresh_own_copies(
        self: &Arc<Self>,
        write: &UpstreamRequest,
        change: &ListChange<'_>,
        resource: &ResourceId,
    ) {
        let spans =
            [IndexRange::Url(resource.url.clone()), IndexRange::Prefix(format!("{}?", resource.url).into())];
        for entry in spans.iter().flat_map(|span| self.store.in_memory(span, MAX_COPIES * 64)) {
            let Some(target) = entry.resource.url.strip_prefix(&write.backend.upstream.mount) else {
                continue;
            };
            let mut read = UpstreamRequest {
                policy: Arc::clone(change.policy()),
                target: target.into(),
                ..write.with(Method::GET, Bytes::new())
            };
            without_body(&mut read.headers);
            let ask = CacheRequest::from(read);
            if self
                .find(ask.lookup())
                .is_some_and(|own| Arc::ptr_eq(&own, &entry) && own.freshness.soft_purge.is_some())
            {
                self.schedule_refresh(&entry, &ask, self.clock.now());
            }
        }
    }
}

fn without_body(headers: &mut HeaderMap) {
    fields::remove_where(headers, |name| {
        name.as_str().starts_with("content-") || name.as_str().starts_with("if-")
    });
}
