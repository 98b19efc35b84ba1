//! Entries in Redis, and the index by which purges find them.
//!
//! An entry and the index may be on different nodes, so no script covers both. A writer indexes, stores, indexes
//! again and then reads the log; a purger logs, finds and erases. One of the two always sees the other.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::try_join_all;
use redis::ToRedisArgs;
use tokio::task::spawn_blocking;

use super::client::{RedisOutcome, Unavailable};
use super::large::MAX_INLINE;
use super::lease::LeaseId;
use super::purge_log::LogPosition;
use super::script::{ERASE, ERASE_BEFORE, EXTEND, FIND, INDEX, LOAD, Names, RedisCommand, SAVE, UNINDEX};
use super::write_behind::RedisJob;
use super::{LOG_LIFETIME_MILLIS, MAX_TTL, RedisTier};
use crate::model::{
    Entry, EntryId, IndexRange, Purge, PurgeTarget, RedisTimeBudget, Reservation, SoftPurge, StoredBody,
    Timestamp, Version,
};
use crate::rules::key::{query, secrets};
use crate::store::record::{Prefix, purges};
use crate::store::tier::LoadRequest;
use crate::store::{PurgeEpoch, record};

pub const PAGE: usize = 256;
/// An entry that is used has its ttl extended once this much of it has passed.
const EXTEND_AFTER: Duration = Duration::from_hours(24);

/// A variant, its record, its soft purges, the milliseconds that it has left, and the length of a record that is large
/// and was left out.
type Loaded = (String, Vec<u8>, Option<Vec<u8>>, u64, Option<u64>);

/// An entry on its way into Redis, with its times on the fleet's clock.
pub struct SaveRequest {
    pub entry: Entry,
    pub position: LogPosition,
    version: String,
    ttl_millis: u64,
    lease: Option<LeaseId>,
}

impl SaveRequest {
    /// `step` is one of those that `save.lua` lists, with its arguments.
    pub fn command(&self, names: &Names, step: impl ToRedisArgs) -> RedisCommand {
        let id = self.entry.id();
        let lease = names.lease(id.key, self.lease.map_or(0, |held| held.variant_lock));
        let token = self.lease.map(LeaseId::token).unwrap_or_default();
        let arguments = (format!("{:x}", id.variant), &self.version, self.ttl_millis, token, step);
        SAVE.with(&[&names.entry(id.key), &lease], arguments)
    }
}

/// A line of the index: a tag or nothing, the URL, the upstream and the entry's id.
pub struct Member(String);

impl Member {
    fn all(entry: &Entry) -> Vec<String> {
        let line = |tag| format!("{tag}\n{}\n{}\n{}", entry.url(), entry.upstream(), entry.id());
        std::iter::once("").chain(entry.tags()).map(line).collect()
    }

    fn part(&self, at: usize) -> &str {
        self.0.split('\n').nth(at).unwrap_or_default()
    }

    /// The same line as this version writes it, with no secret in its URL.
    fn masked(&self) -> Self {
        Self([self.part(0), &secrets::mask_built_in(self.part(1)), self.part(2), self.part(3)].join("\n"))
    }

    pub fn id(&self) -> Option<EntryId> {
        EntryId::parse(self.part(3))
    }
}

impl PurgeTarget for Member {
    fn url(&self) -> &str {
        self.part(1)
    }

    fn upstream(&self) -> &str {
        self.part(2)
    }

    fn tags(&self) -> impl Iterator<Item = &str> {
        std::iter::once(self.part(0))
    }
}

impl RedisTier {
    /// This instance's time, and the fleet's, which is wall time. They differ only after the wall clock has gone back.
    fn clocks(&self) -> (Timestamp, Timestamp) {
        let now = self.clock.now();
        (now, now - Duration::from_secs(now.since(self.clock.wall()).as_secs()))
    }

    pub(super) fn version_text(&self, (request_time, revision): Version) -> String {
        let (ours, shared) = self.clocks();
        format!("{:016x}{revision:08x}", (request_time - ours.since(shared)).millis())
    }

    pub(super) fn known_text(&self, known: &[(EntryId, Version)]) -> String {
        known
            .iter()
            .map(|(id, version)| format!(" {:x}:{}", id.variant, self.version_text(*version)))
            .collect()
    }

    pub(super) async fn read(&self, wanted: &LoadRequest<'_>) -> RedisOutcome<Vec<Entry>> {
        let key = wanted.key.short();
        if self.outbox.lock().is_revoking(key) {
            return Ok(Vec::new());
        }
        let command = LOAD.with(&[&self.names.entry(key)], self.known_text(&wanted.known));
        let found: Vec<Loaded> = self.client.call_with_budget(command, wanted.redis_budget).await?;
        let mut entries = Vec::new();
        for (variant, value, soft_purges, millis_left, large_length) in found {
            let id = EntryId { key, variant: u64::from_str_radix(&variant, 16).unwrap_or_default() };
            let decoded = match large_length {
                None => {
                    let Some(room) = self.room_for(&value, wanted.redis_budget).await else { break };
                    decode(value, room)
                }
                Some(length) => {
                    wanted.is_transferring.store(true, Relaxed);
                    let Ok((value, room)) = self.read_large(id, length).await else {
                        // The request has waited long enough, and must not try again.
                        wanted.redis_budget.spend(RedisTimeBudget::USUAL);
                        break;
                    };
                    if value.is_empty() {
                        continue;
                    }
                    spawn_blocking(move || decode(value, room)).await.map_err(|_| Unavailable)?
                }
            };
            let Some((position, mut entry)) = decoded.filter(|(_, entry)| entry.id() == id) else {
                self.counts.damaged.fetch_add(1, Relaxed);
                self.enqueue(id, RedisJob::Remove(id, String::new()));
                continue;
            };
            let (ours, shared) = self.clocks();
            entry.change_clock(shared, ours);
            let soft_purges = purges::decode(&soft_purges.unwrap_or_default());
            if !(self.log.replay_purges(position, &mut entry) && entry.apply_purges(&soft_purges)) {
                // One of a later epoch is good, and it is this instance that is behind.
                if self.position().is_some_and(|(epoch, _)| epoch >= position.epoch) {
                    self.enqueue(id, RedisJob::Remove(id, self.version_text(entry.version())));
                }
                continue;
            }
            if !self.outbox.lock().spares(&mut entry) {
                continue;
            }
            if self.ttl(&entry) > Duration::from_millis(millis_left) + EXTEND_AFTER {
                self.enqueue(id, RedisJob::Extend(Arc::new(entry.clone_for_update())));
            }
            entries.push(entry);
        }
        let count = if entries.is_empty() { &self.counts.misses } else { &self.counts.hits };
        count.fetch_add(1, Relaxed);
        Ok(entries)
    }

    /// Waits for the room of a value that has been read, within the request's time for Redis.
    async fn room_for(&self, value: &[u8], redis_budget: &RedisTimeBudget) -> Option<Reservation> {
        let bytes = value.len() as u64 + StoredBody::PIECE_OVERHEAD;
        let timeout = redis_budget.left().min(RedisTimeBudget::USUAL);
        let room = self.store.upgrade()?.wait_for_room(bytes, timeout).await;
        if room.is_none() {
            redis_budget.spend(timeout);
        }
        room
    }

    fn ttl(&self, entry: &Entry) -> Duration {
        entry.freshness.discard_at.since(self.clock.now()).min(MAX_TTL)
    }

    /// For an entry that is being served from memory, of which Redis learns nothing else.
    pub fn note_use(&self, entry: &Arc<Entry>) {
        if self.ttl(entry) == MAX_TTL && self.clock.now().since(entry.timing.response_time) > EXTEND_AFTER {
            self.enqueue(entry.id(), RedisJob::Extend(Arc::clone(entry)));
        }
    }

    pub(super) async fn write(
        &self,
        entry: &Entry,
        epoch: PurgeEpoch,
        lease: Option<LeaseId>,
    ) -> RedisOutcome<()> {
        let id = entry.id();
        let version = self.version_text(entry.version());
        let ttl = self.ttl(entry).as_millis() as u64;
        let store = self.store.upgrade().ok_or(Unavailable)?;
        let purged_since = || store.purged_since(epoch, &entry.resource, entry.labels.tags());
        if ttl == 0 || entry.content.len() > self.max_object || entry.content.pieces().is_none() {
            return self.erase(id, None, &version).await.map(drop);
        }
        // The position first: every purge up to it has begun here, so the fence knows of those.
        let position = self.log.reach(self, self.index(entry, ttl, false).await?).await?;
        if purged_since() {
            return Ok(());
        }
        let mut copy = entry.clone_for_update();
        let (ours, shared) = self.clocks();
        copy.change_clock(ours, shared);
        let save = SaveRequest { entry: copy, position, version: version.clone(), ttl_millis: ttl, lease };
        let written = if entry.content.len() > MAX_INLINE {
            self.save_large(save).await?
        } else {
            let value = encode(position, &save.entry).ok_or(Unavailable)?;
            self.client.call_bulk(save.command(&self.names, ("whole", value))).await?
        };
        self.counts.writes.fetch_add(written, Relaxed);
        self.note_indexed(1 + entry.labels.tags().len());
        self.client.recover();
        self.log.reach(self, self.index(entry, ttl, true).await?).await?;
        if purged_since() { self.erase(id, None, &version).await.map(drop) } else { Ok(()) }
    }

    pub(super) async fn extend(&self, entry: &Entry) -> RedisOutcome<()> {
        let id = entry.id();
        let ttl = self.ttl(entry).as_millis() as u64;
        self.index(entry, ttl, false).await?;
        self.client
            .call_background(EXTEND.with(&[&self.names.entry(id.key)], (format!("{:x}", id.variant), ttl)))
            .await
    }

    /// Gives the log's end.
    async fn index(&self, entry: &Entry, ttl_millis: u64, is_stored: bool) -> RedisOutcome<LogPosition> {
        let keys = [&*self.names.log, &self.names.index, &self.names.expiry];
        self.client
            .call_bulk(INDEX.with(&keys, (LOG_LIFETIME_MILLIS, ttl_millis, is_stored, Member::all(entry))))
            .await
    }

    /// Whether there was such an entry.
    pub(super) async fn erase(
        &self,
        id: EntryId,
        soft_purge: Option<SoftPurge>,
        up_to_version: &str,
    ) -> RedisOutcome<bool> {
        let soft_purge = soft_purge.map(|soft_purge| {
            purges::encode(&[Purge { soft_purge: Some(soft_purge), ..Purge::everything() }])
        });
        let arguments = (format!("{:x}", id.variant), soft_purge.unwrap_or_default(), up_to_version);
        self.client.call_background(ERASE.with(&[&self.names.entry(id.key)], arguments)).await
    }

    /// One page of the index, from just past `after`, with each member's score.
    pub(super) async fn find(
        &self,
        range: &IndexRange,
        after: Option<&str>,
        redis_budget: &RedisTimeBudget,
    ) -> RedisOutcome<Vec<(Member, String)>> {
        let start = match range {
            // Version 0.1 indexed URLs with their secrets, so every value in a mask's place is searched.
            IndexRange::Url(url) | IndexRange::Prefix(url) if url.contains(query::MASK) => {
                format!("\n{}", url.split(query::MASK).next().unwrap_or_default())
            }
            IndexRange::Url(url) => format!("\n{url}\n"),
            IndexRange::Prefix(prefix) => format!("\n{prefix}"),
            IndexRange::Tag(tag) => format!("{tag}\n"),
        };
        let first = after.map_or_else(|| format!("[{start}"), |after| format!("({after}"));
        let range = (first, [b"(", start.as_bytes(), b"\xff"].concat(), PAGE);
        self.members(FIND.with(&[&self.names.index, &self.names.expiry], range), redis_budget).await
    }

    /// What a call of `find.lua` gives.
    pub(super) async fn members(
        &self,
        find: RedisCommand,
        redis_budget: &RedisTimeBudget,
    ) -> RedisOutcome<Vec<(Member, String)>> {
        let found: Vec<(String, String)> = self.client.call_with_budget(find, redis_budget).await?;
        Ok(found.into_iter().map(|(member, score)| (Member(member), score)).collect())
    }

    /// Removes members, unless they have been added again since their scores were read.
    pub(super) async fn unindex(&self, members: Vec<(Member, String)>) -> RedisOutcome<()> {
        if members.is_empty() {
            return Ok(());
        }
        let scored: Vec<_> = members.into_iter().map(|(member, score)| (member.0, score)).collect();
        self.client.call_background(UNINDEX.with(&[&self.names.index, &self.names.expiry], scored)).await
    }

    /// Carries a purge out in Redis itself. One that is late gives its `position`, and spares what was written since.
    pub(super) async fn erase_covered(
        &self,
        purge: &Purge,
        position: Option<LogPosition>,
        ended: &mut Vec<EntryId>,
    ) -> RedisOutcome<()> {
        for range in purge.scope.index_ranges() {
            let mut after = None;
            loop {
                let mut page = self.find(&range, after.as_deref(), &RedisTimeBudget::unlimited()).await?;
                after = page.get(PAGE - 1).map(|(member, _)| member.0.clone());
                page.retain(|(member, _)| purge.covers(&member.masked()));
                let ids: Vec<EntryId> = page.iter().filter_map(|(member, _)| member.id()).collect();
                if let Some(position) = position {
                    let gone = try_join_all(ids.iter().map(|id| self.erase_before(*id, position))).await?;
                    let mut gone = gone.into_iter();
                    page.retain(|(member, _)| member.id().is_none() || gone.next() == Some(true));
                } else {
                    let erased =
                        try_join_all(ids.iter().map(|id| self.erase(*id, purge.soft_purge, ""))).await?;
                    ended.extend(
                        ids.into_iter().zip(erased).filter_map(|(id, was_there)| was_there.then_some(id)),
                    );
                }
                if purge.soft_purge.is_none() {
                    self.unindex(page).await?;
                }
                if after.is_none() {
                    break;
                }
            }
        }
        Ok(())
    }

    /// False if the entry was written after `position`, and so stays.
    async fn erase_before(&self, id: EntryId, position: LogPosition) -> RedisOutcome<bool> {
        let arguments = (format!("{:x}", id.variant), position.epoch, position.number);
        self.client.call_bulk(ERASE_BEFORE.with(&[&self.names.entry(id.key)], arguments)).await
    }
}

/// An entry as it is stored, if its body is in memory.
pub fn encode(position: LogPosition, entry: &Entry) -> Option<Vec<u8>> {
    let mut parts = record::encode(entry)?;
    parts.insert(0, position.encode().into());
    Some(parts.concat())
}

/// The log's position when the entry was written, and the entry. Its body stays in `value`, counted by `room`.
fn decode(mut value: Vec<u8>, mut room: Reservation) -> Option<(LogPosition, Entry)> {
    let (position, record) = LogPosition::decode(&value)?;
    let prefix = Prefix::read(record).ok()?;
    let entry = prefix.read_head(record).ok()?;
    let length = prefix.read_body(record).ok()?.len();
    let start = value.len() - record.len() + record::BODY_START as usize;
    value.truncate(start + length);
    value.drain(..start);
    let body = room.split(length as u64 + StoredBody::PIECE_OVERHEAD)?.hold(value);
    Some((position, Entry { content: StoredBody::Contiguous(body), ..entry }))
}
