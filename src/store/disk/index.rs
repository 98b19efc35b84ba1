//! What is on disk, in as little memory as will answer purges, listings and eviction.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::model::{CacheKey, Entry, EntryId, Freshness, PurgeTarget, ReadMethod, Summary, Timestamp};
use crate::store::index::{Index, Indexed};

/// A file takes whole blocks of the file system.
const FILE_BLOCK: u64 = 4096;

pub struct DiskItem {
    pub id: EntryId,
    /// The URL, the upstream and the tags, a line each.
    labels: Box<str>,
    pub length: u64,
    /// Changes only while the item is outside `by_use`.
    used: AtomicU64,
    /// In seconds: birth, and the ends of freshness, of the two windows and of keeping.
    times: [u32; 5],
    status: u16,
    method: ReadMethod,
    blocks_beyond_body: u8,
    has_credentials: bool,
    /// An error goes before any good record.
    pub is_failure: bool,
}

impl DiskItem {
    pub fn new(entry: &Entry, length: u64, file_size: u64, used: Timestamp) -> Self {
        let labels: Vec<&str> = [entry.url(), entry.upstream()].into_iter().chain(entry.tags()).collect();
        let freshness = &entry.freshness;
        let times = [
            entry.timing.age_zero,
            freshness.fresh_until,
            freshness.swr_until,
            freshness.sie_until,
            freshness.discard_at,
        ];
        Self {
            id: entry.id(),
            labels: labels.join("\n").into(),
            length,
            used: used.0.into(),
            times: times.map(|time| u32::try_from(time.0 / 1000).unwrap_or(u32::MAX)),
            status: entry.status.as_u16(),
            method: entry.method,
            blocks_beyond_body: (file_size.div_ceil(FILE_BLOCK) - length / FILE_BLOCK)
                .try_into()
                .unwrap_or(u8::MAX),
            has_credentials: entry.owner.has_credentials(),
            is_failure: entry.is_failure(),
        }
    }

    pub fn used(&self) -> Timestamp {
        Timestamp(self.used.load(Relaxed))
    }

    fn times(&self) -> [Timestamp; 5] {
        self.times
            .map(|seconds| Timestamp(if seconds == u32::MAX { u64::MAX } else { u64::from(seconds) * 1000 }))
    }

    pub fn is_expired(&self, now: Timestamp) -> bool {
        self.times()[4] + std::time::Duration::from_secs(1) <= now
    }

    fn size(&self) -> u64 {
        (self.length / FILE_BLOCK + u64::from(self.blocks_beyond_body)) * FILE_BLOCK
    }

    /// The item, its counts, its text and its place in three sets.
    fn weight(&self) -> u64 {
        // The allocator rounds a size up by an eighth on average.
        let text = self.labels.len() + self.labels.len() / 8 + 8;
        (size_of::<Self>() + 16 + text + 3 * 14 + self.tags().count() * 32) as u64
    }

    pub fn summary(&self, now: Timestamp) -> Summary {
        let [age_zero, fresh_until, swr_until, sie_until, _] = self.times();
        Summary {
            id: self.id,
            upstream: self.upstream().into(),
            url: self.url().into(),
            tags: self.tags().map(String::from).collect(),
            method: self.method,
            status: self.status,
            size: self.length,
            state: Freshness { fresh_until, swr_until, sie_until, ..Freshness::default() }.state(now),
            age_zero,
            fresh_until,
            has_credentials: self.has_credentials,
            tier: "disk",
        }
    }
}

impl PurgeTarget for DiskItem {
    fn url(&self) -> &str {
        self.labels.split('\n').next().unwrap_or_default()
    }

    fn upstream(&self) -> &str {
        self.labels.split('\n').nth(1).unwrap_or_default()
    }

    fn tags(&self) -> impl Iterator<Item = &str> {
        self.labels.split('\n').skip(2)
    }
}

impl Indexed for DiskItem {
    fn id(&self) -> EntryId {
        self.id
    }
}

#[derive(Default)]
pub struct DiskIndex {
    by_id: BTreeSet<ById>,
    by_use: BTreeSet<ByUse>,
    pub by_label: Index<DiskItem>,
    /// On disk.
    pub bytes: u64,
    /// In memory.
    pub weight: u64,
}

pub fn variants_of(key: &CacheKey) -> RangeInclusive<EntryId> {
    EntryId { key: key.short(), variant: 0 }..=EntryId { key: key.short(), variant: u64::MAX }
}

impl DiskIndex {
    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    pub fn get(&self, id: EntryId) -> Option<&Arc<DiskItem>> {
        self.by_id.get(&id).map(|ById(item)| item)
    }

    pub fn range(&self, ids: RangeInclusive<EntryId>) -> impl Iterator<Item = &Arc<DiskItem>> {
        self.by_id.range::<EntryId, _>(ids).map(|ById(item)| item)
    }

    pub fn insert(&mut self, item: DiskItem) {
        self.remove(item.id);
        (self.bytes, self.weight) = (self.bytes + item.size(), self.weight + item.weight());
        let item = Arc::new(item);
        self.by_label.add(&item);
        self.by_use.insert(ByUse(Arc::clone(&item)));
        self.by_id.insert(ById(item));
    }

    pub fn remove(&mut self, id: EntryId) {
        let Some(ById(item)) = self.by_id.take(&id) else { return };
        (self.bytes, self.weight) = (self.bytes - item.size(), self.weight - item.weight());
        self.by_label.remove(&item);
        self.by_use.remove(&ByUse(item));
    }

    pub fn touch(&mut self, id: EntryId, now: Timestamp) {
        if let Some(item) = self.get(id).cloned().map(ByUse).and_then(|item| self.by_use.take(&item)) {
            item.0.used.store(now.0, Relaxed);
            self.by_use.insert(item);
        }
    }

    pub fn least_used(&self) -> Option<&Arc<DiskItem>> {
        self.by_use.first().map(|ByUse(item)| item)
    }
}

macro_rules! ordered {
    ($type:ident by $order:expr) => {
        struct $type(Arc<DiskItem>);

        impl Ord for $type {
            fn cmp(&self, other: &Self) -> Ordering {
                let order: fn(&DiskItem) -> _ = $order;
                order(&self.0).cmp(&order(&other.0))
            }
        }

        impl PartialOrd for $type {
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }

        impl PartialEq for $type {
            fn eq(&self, other: &Self) -> bool {
                self.cmp(other).is_eq()
            }
        }

        impl Eq for $type {}
    };
}

ordered!(ById by |item| item.id);
ordered!(ByUse by |item| (!item.is_failure, item.used(), item.id));

impl Borrow<EntryId> for ById {
    fn borrow(&self) -> &EntryId {
        &self.0.id
    }
}
