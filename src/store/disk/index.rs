//! What is on disk, in as little memory as will answer purges, listings and eviction.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::model::{CacheKey, Entry, EntryId, Freshness, PurgeTarget, ReadMethod, Summary, Timestamp};
use crate::store::index::{Index, Indexed};
use crate::store::record::wire::{Reader, Writer};
use crate::store::record::{METHODS, code};

/// A file takes whole blocks of the file system.
const FILE_BLOCK: u64 = 4096;
/// A file's time of change carries its last use over a restart, to this many milliseconds.
const STAMP_PRECISION: u64 = 60_000;

pub struct DiskItem {
    pub id: EntryId,
    /// The URL, the upstream and the tags, a line each.
    labels: Box<str>,
    /// Every comparison in the index by URL needs it.
    url_length: u32,
    pub length: u64,
    /// Changes only while the item is outside `by_use`.
    used: AtomicU64,
    /// In seconds: birth, and the ends of freshness, of the two windows and of keeping.
    times: [u32; 5],
    /// Tells the entry from other versions of it.
    digest: u32,
    /// What the index's `kib_read` showed when the record was last read from the page cache, or 0.
    read_at: AtomicU32,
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
            url_length: entry.url().len() as u32,
            length,
            used: used.millis().into(),
            times: times.map(|time| u32::try_from(time.millis() / 1000).unwrap_or(u32::MAX)),
            digest: digest(entry),
            read_at: AtomicU32::new(0),
            status: entry.status.as_u16(),
            method: entry.method,
            blocks_beyond_body: (file_size.div_ceil(FILE_BLOCK) - length / FILE_BLOCK)
                .try_into()
                .unwrap_or(u8::MAX),
            has_credentials: entry.owner.has_credentials(),
            is_failure: entry.is_failure(),
        }
    }

    /// Its form in a snapshot.
    pub fn encode<'a>(&self, out: &'a mut Writer) -> &'a mut Writer {
        out.raw(&self.id.key).u64(self.id.variant).bytes(self.labels.as_bytes());
        out.u64(self.length).u64(self.used().millis());
        for time in self.times {
            out.u32(time);
        }
        out.u32(self.digest).u16(self.status).u8(code(&METHODS, self.method)).u8(self.blocks_beyond_body);
        out.u8(self.has_credentials.into()).u8(self.is_failure.into())
    }

    pub fn decode(input: &mut Reader<'_>) -> Option<Self> {
        let id = EntryId { key: input.array()?, variant: input.u64()? };
        let labels = input.text()?;
        Some(Self {
            id,
            labels: labels.into(),
            url_length: labels.find('\n')? as u32,
            length: input.u64()?,
            used: input.u64()?.into(),
            times: [input.u32()?, input.u32()?, input.u32()?, input.u32()?, input.u32()?],
            digest: input.u32()?,
            read_at: AtomicU32::new(0),
            status: input.u16()?,
            method: *METHODS.get(usize::from(input.u8()?))?,
            blocks_beyond_body: input.u8()?,
            has_credentials: input.u8()? == 1,
            is_failure: input.u8()? == 1,
        })
    }

    /// Whether it was made from this version of the entry.
    pub fn describes(&self, entry: &Entry) -> bool {
        self.id == entry.id() && self.digest == digest(entry)
    }

    pub fn used(&self) -> Timestamp {
        Timestamp::from_millis(self.used.load(Relaxed))
    }

    /// Whether a use at this time is worth noting on its file.
    pub fn needs_stamp(&self, used: Timestamp) -> bool {
        used.millis() / STAMP_PRECISION > self.used().millis() / STAMP_PRECISION
    }

    fn times(&self) -> [Timestamp; 5] {
        self.times.map(|seconds| {
            if seconds == u32::MAX {
                Timestamp::MAX
            } else {
                Timestamp::from_millis(u64::from(seconds) * 1000)
            }
        })
    }

    pub fn is_expired(&self, now: Timestamp) -> bool {
        self.times()[4] + std::time::Duration::from_secs(1) <= now
    }

    /// The length of its file, rounded up to whole blocks.
    pub fn size(&self) -> u64 {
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

/// A new body, a 304 and a soft purge each change it.
fn digest(entry: &Entry) -> u32 {
    let Freshness { fresh_until, swr_until, soft_purge, .. } = entry.freshness;
    let is_last_resort = soft_purge.is_some_and(|soft_purge| soft_purge.last_resort);
    let numbers = [
        entry.body_id,
        entry.timing.request_time.millis(),
        fresh_until.millis(),
        swr_until.millis(),
        is_last_resort.into(),
    ];
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(numbers.map(u64::to_le_bytes).as_flattened());
    for tag in entry.tags() {
        hasher.update(tag.as_bytes());
    }
    hasher.finalize()
}

impl PurgeTarget for DiskItem {
    fn url(&self) -> &str {
        self.labels.get(..self.url_length as usize).unwrap_or_default()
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
    /// The records that this process has added.
    by_use: BTreeSet<ByUse>,
    /// The records that were there at the start. The index's limit never evicts them, so a directory opens whole.
    inherited_by_use: BTreeSet<ByUse>,
    inherited_weight: u64,
    pub by_label: Index<DiskItem>,
    /// On disk.
    pub bytes: u64,
    /// In memory.
    pub weight: u64,
    /// The weight of all entries read from the page cache. It wraps.
    kib_read: u32,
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

    /// A new version of an inherited record is inherited too.
    pub fn insert(&mut self, item: DiskItem) {
        let old = self.get(item.id).cloned().map(ByUse);
        let is_inherited = old.is_some_and(|old| self.inherited_by_use.contains(&old));
        self.add(item, is_inherited);
    }

    /// For a record that was there at the start.
    pub fn inherit(&mut self, item: DiskItem) {
        self.add(item, true);
    }

    fn add(&mut self, item: DiskItem, is_inherited: bool) {
        self.remove(item.id);
        (self.bytes, self.weight) = (self.bytes + item.size(), self.weight + item.weight());
        let item = Arc::new(item);
        self.by_label.add(&item);
        if is_inherited {
            self.inherited_weight += item.weight();
            self.inherited_by_use.insert(ByUse(Arc::clone(&item)));
        } else {
            self.by_use.insert(ByUse(Arc::clone(&item)));
        }
        self.by_id.insert(ById(item));
    }

    pub fn remove(&mut self, id: EntryId) {
        let Some(ById(item)) = self.by_id.take(&id) else { return };
        (self.bytes, self.weight) = (self.bytes - item.size(), self.weight - item.weight());
        self.by_label.remove(&item);
        let item = ByUse(item);
        if !self.by_use.remove(&item) && self.inherited_by_use.remove(&item) {
            self.inherited_weight -= item.0.weight();
        }
    }

    pub fn touch(&mut self, id: EntryId, now: Timestamp) {
        let Some(wanted) = self.get(id).cloned().map(ByUse) else { return };
        for set in [&mut self.by_use, &mut self.inherited_by_use] {
            if let Some(item) = set.take(&wanted) {
                item.0.used.store(now.millis(), Relaxed);
                set.insert(item);
                return;
            }
        }
    }

    /// Counts a read from the page cache, and gives the bytes of all such reads since the item's last one.
    pub fn note_read(&mut self, item: &DiskItem, weight: u64) -> Option<u64> {
        self.kib_read = self.kib_read.wrapping_add(weight.div_ceil(1024) as u32);
        let last = item.read_at.swap(self.kib_read, Relaxed);
        (last != 0).then(|| u64::from(self.kib_read.wrapping_sub(last)) * 1024)
    }

    pub fn least_used(&self) -> Option<&Arc<DiskItem>> {
        self.by_use.first().into_iter().chain(self.inherited_by_use.first()).min().map(|ByUse(item)| item)
    }

    /// As `least_used`, among the records that this process has added.
    pub fn least_used_added(&self) -> Option<&Arc<DiskItem>> {
        self.by_use.first().map(|ByUse(item)| item)
    }

    /// Whether an added record must go. They may take an eighth of `limit` however many were inherited.
    pub fn is_over(&self, limit: u64) -> bool {
        self.weight > limit && self.weight - self.inherited_weight > limit / 8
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
