//! An [`Entry`] is a stored response. [`Variant`] says which requests it matches, and [`Timing`] when it came.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI8, AtomicU64};
use std::time::Duration;

use http::{HeaderMap, HeaderName, Method, StatusCode, header};

use super::{
    CacheKey, CredentialHash, EntryId, Freshness, Headers, Labels, Negotiation, Purge, PurgeTarget,
    RefreshState, Reservation, ResourceId, RouteCell, SoftPurge, StoredBody, Timestamp, named,
};

/// One stored response.
#[derive(Debug)]
pub struct Entry {
    pub key: CacheKey,
    pub resource: ResourceId,
    pub method: ReadMethod,
    pub labels: Labels,
    /// Whose request fetched it.
    pub owner: CredentialHash,
    /// Whether `labels` has its fingerprint, which explains misses. An entry read from the disk or Redis has none.
    pub has_fingerprint: bool,
    pub status: StatusCode,
    pub headers: Headers,
    /// The body's coding, if it is one that we may undo.
    pub coding: Option<Coding>,
    pub content: StoredBody,
    /// Random, and the same for as long as the content is: a tier that has that body keeps it.
    pub body_id: u64,
    pub timing: Timing,
    /// How long its body took to fetch, where `timing` is that of a later revalidation. Zero otherwise.
    pub full_fetch_millis: u32,
    pub route: RouteCell,
    pub freshness: Freshness,
    pub refresh: RefreshState,
    /// When it was last served. The tiers under memory learn it from here.
    pub last_use: AtomicU64,
    /// Its hits since eviction last looked. One read from a tier starts at -1, so that its first use does not count.
    pub hits: AtomicI8,
    /// The memory reserved for everything but the body, which has its own reservation.
    pub charge: Option<Reservation>,
}

// With the counts of its `Arc` it fills one of mimalloc's blocks. The next size of block is 64 bytes larger.
const _: () = assert!(size_of::<Entry>() <= 240);

named! {
    /// The method of the request that a stored response answers.
    ReadMethod {
        Get = "GET",
        Post = "POST",
        Query = "QUERY",
    }
}

impl From<&Method> for ReadMethod {
    /// A HEAD is answered from the response to a GET.
    fn from(method: &Method) -> Self {
        Self::ALL.iter().copied().find(|own| own.name() == method.as_str()).unwrap_or(Self::Get)
    }
}

/// The request headers that a response varies on, and digests of their values.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Variant {
    pub names: Box<[HeaderName]>,
    /// Of all but Accept-Language, which can also match by preference.
    pub digest: [u8; 16],
    pub languages: [u8; 16],
    pub negotiation: Negotiation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coding {
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

/// When a response was fetched, and how old it was. It is packed to keep an `Entry` small.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(Rust, packed(2))]
pub struct Timing {
    pub request_time: Timestamp,
    /// When the last byte came.
    pub response_time: Timestamp,
    /// When its age was zero.
    pub age_zero: Timestamp,
    /// How often it has been changed here since it was fetched.
    pub revision: u32,
}

/// Of two copies of an entry, the one with the greater version is the newer.
pub type Version = (Timestamp, u32);

impl Variant {
    pub fn id(&self) -> u64 {
        let mut names = crc32fast::Hasher::new();
        for name in &self.names {
            names.update(name.as_ref());
        }
        if let Some(name) = self.negotiation.stored_name() {
            names.update(&name);
        }
        let digests = u128::from_le_bytes(self.digest) ^ u128::from_be_bytes(self.languages);
        (digests as u64 ^ u64::from(names.finalize())).max(1)
    }
}

impl PurgeTarget for Entry {
    fn upstream(&self) -> &str {
        &self.resource.upstream
    }

    fn url(&self) -> &str {
        &self.resource.url
    }

    fn tags(&self) -> impl Iterator<Item = &str> {
        self.labels.tags().iter().map(|tag| &**tag)
    }
}

impl Entry {
    /// The entry itself, and its place in the store's tables and indexes.
    const OVERHEAD: u64 = size_of::<Self>() as u64 + 400;
    /// Eviction tells no larger counts apart.
    const MAX_HITS: i8 = 15;

    /// An empty 200 that may not be used.
    pub fn new(key: CacheKey, resource: ResourceId) -> Self {
        Self {
            key,
            resource,
            method: ReadMethod::Get,
            labels: Labels::default(),
            owner: CredentialHash::ANONYMOUS,
            has_fingerprint: false,
            status: StatusCode::OK,
            headers: Headers::default(),
            coding: None,
            content: StoredBody::default(),
            body_id: Self::new_body_id(),
            timing: Timing::default(),
            full_fetch_millis: 0,
            route: RouteCell::default(),
            freshness: Freshness::default(),
            refresh: RefreshState::default(),
            last_use: AtomicU64::new(0),
            hits: AtomicI8::new(0),
            charge: None,
        }
    }

    pub fn new_body_id() -> u64 {
        fastrand::u64(1..)
    }

    pub fn version(&self) -> Version {
        (self.timing.request_time, self.timing.revision)
    }

    pub fn note_use(&self, now: Timestamp) {
        // Reading first keeps the cache line shared between the cores that serve it.
        if self.last_use.load(Relaxed) != now.millis() {
            self.last_use.store(now.millis(), Relaxed);
        }
    }

    pub fn note_hits(&self, count: u8) {
        // A popular entry stays at the limit, and so its hits write nothing. A hit that is lost to a race is harmless.
        let hits = self.hits.load(Relaxed);
        if hits < Self::MAX_HITS {
            self.hits.store(hits.saturating_add_unsigned(count), Relaxed);
        }
    }

    pub fn take_hits(&self) -> u8 {
        self.hits.swap(0, Relaxed).try_into().unwrap_or(0)
    }

    pub fn last_use(&self) -> Timestamp {
        Timestamp::from_millis(self.last_use.load(Relaxed))
    }

    /// Moves all of its times, from a clock that showed `from` to one that showed `to` at that moment.
    pub fn change_clock(&mut self, from: Timestamp, to: Timestamp) {
        let Timing { request_time, response_time, age_zero, .. } = &mut self.timing;
        let Freshness { fresh_until, swr_until, sie_until, discard_at, soft_purge, .. } = &mut self.freshness;
        let times = [request_time, response_time, age_zero, fresh_until, swr_until, sie_until, discard_at];
        for time in times.into_iter().chain(soft_purge.as_mut().map(|soft_purge| &mut soft_purge.at)) {
            *time = *time + to.since(from) - from.since(to);
        }
    }

    /// Does what those of `purges` that cover it do. False if that is to remove it.
    pub fn apply_purges<'a>(&mut self, purges: impl IntoIterator<Item = &'a Purge>) -> bool {
        purges.into_iter().all(|purge| {
            !purge.covers(self)
                || purge.soft_purge.map(|soft_purge| self.freshness.apply(soft_purge)).is_some()
        })
    }

    /// An entry that seems to come from the future is of unknown age, and so is stale.
    pub fn distrust_future(&mut self, now: Timestamp) {
        const USUAL_SKEW: Duration = Duration::from_secs(5);
        let lead = self.timing.response_time.since(now);
        self.change_clock(now + lead, now);
        if lead > USUAL_SKEW {
            self.freshness.apply(SoftPurge { at: now, last_resort: false });
        }
    }

    pub fn id(&self) -> EntryId {
        EntryId { key: self.key.short(), variant: self.labels.variant().map_or(0, Variant::id) }
    }

    /// Whether it records a failure of the upstream. Such an entry never displaces a good one.
    pub fn is_failure(&self) -> bool {
        self.freshness.is_error || self.status.is_server_error()
    }

    /// How long the upstream took to send it whole.
    pub fn cost(&self) -> Duration {
        match self.full_fetch_millis {
            0 => self.timing.response_time.since(self.timing.request_time),
            millis => Duration::from_millis(millis.into()),
        }
    }

    /// A copy to change and store in this one's place.
    pub fn clone_for_update(&self) -> Self {
        Self {
            resource: self.resource.clone(),
            labels: self.labels.clone(),
            headers: self.headers.clone(),
            content: self.content.clone(),
            route: self.route.clone(),
            refresh: self.refresh.for_copy(),
            last_use: self.last_use().millis().into(),
            hits: AtomicI8::new(0),
            charge: None,
            ..*self
        }
    }

    /// The memory that it takes without its content.
    pub fn head_weight(&self) -> u64 {
        Self::OVERHEAD + self.headers.weight() + self.labels.weight() + self.resource.url.len() as u64
    }

    pub fn weight(&self) -> u64 {
        self.head_weight() + self.content.weight()
    }

    /// The moment that its freshness lifetime counts from.
    pub fn fresh_from(&self) -> Timestamp {
        if self.freshness.ttl_from_config { self.timing.response_time } else { self.timing.age_zero }
    }

    /// How long it is fresh in all.
    pub fn freshness_lifetime(&self) -> Duration {
        self.freshness.fresh_until.since(self.fresh_from())
    }

    pub fn age(&self, now: Timestamp) -> Duration {
        now.since(self.timing.age_zero)
    }

    pub fn with_age(&self, mut headers: HeaderMap, now: Timestamp) -> HeaderMap {
        headers.insert(header::AGE, self.age(now).as_secs().min(1 << 31).into());
        headers
    }

    /// Seconds of freshness left, negative once stale.
    pub fn ttl(&self, now: Timestamp) -> i64 {
        now.seconds_to(self.freshness.fresh_until)
    }
}
