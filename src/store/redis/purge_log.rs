//! The purge log: a Redis stream whose entries are numbered without gaps, so that a reader can tell what it missed.
//!
//! A [`PurgeRecord`] is one entry of the stream, at a [`LogPosition`]. [`PurgeLog`] is how far this instance has read,
//! with the recent records, against which it checks the entries that it loads from Redis.

use std::collections::VecDeque;
use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::{FromRedisValue, ParsingError, Value};

use super::RedisTier;
use super::client::{Connections, RedisOutcome, Unavailable};
use super::script::RedisCommand;
use super::sweep::GlobMarks;
use crate::model::{Entry, Purge};
use crate::store::record::purges;

pub const PAGE: usize = 1000;
/// A purge is held against what is read from Redis until this many more have come. Its sender has long erased by then.
const MAX_RECENT: usize = 8192;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogPosition {
    /// When this log began. A log that is lost is followed by one of another epoch.
    pub epoch: u64,
    pub number: u64,
}

impl LogPosition {
    pub fn next(self) -> Self {
        Self { number: self.number.saturating_add(1), ..self }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (epoch, number) = text.split_once('-')?;
        Some(Self { epoch: epoch.parse().ok()?, number: number.parse().ok()? })
    }

    pub fn encode(self) -> Vec<u8> {
        let numbers = [self.epoch.to_le_bytes(), self.number.to_le_bytes()].concat();
        [&numbers[..], &crc32fast::hash(&numbers).to_le_bytes()].concat()
    }

    /// Also gives what follows it.
    pub fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (own, rest) = bytes.split_first_chunk::<20>()?;
        let both = u128::from_le_bytes(*own.first_chunk()?);
        Some((Self { epoch: both as u64, number: (both >> 64) as u64 }, rest))
            .filter(|(it, _)| it.encode() == own)
    }
}

impl fmt::Display for LogPosition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.epoch, self.number)
    }
}

impl FromRedisValue for LogPosition {
    fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
        Self::parse(&String::from_redis_value(value)?).ok_or_else(|| "not a stream's id".into())
    }
}

/// An entry of a stream: its id, then names and values by turns.
pub type StreamEntry = (LogPosition, Vec<Vec<u8>>);

pub fn field<'a>((_, fields): &'a StreamEntry, name: &str) -> Option<&'a [u8]> {
    fields.as_chunks().0.iter().find_map(|[field, value]| (field == name.as_bytes()).then_some(&value[..]))
}

#[derive(Clone)]
pub struct PurgeRecord {
    pub position: LogPosition,
    /// Random, and known to its sender.
    pub id: u64,
    /// By Redis's clock.
    pub at: u64,
    pub purges: Vec<Purge>,
}

impl From<&StreamEntry> for PurgeRecord {
    fn from(raw: &StreamEntry) -> Self {
        let number = |name| field(raw, name).and_then(crate::http::fields::number).unwrap_or_default();
        let purges = field(raw, "purges").map_or_else(|| vec![Purge::everything()], purges::decode);
        Self { position: raw.0, id: number("id"), at: number("at"), purges }
    }
}

#[derive(Default)]
pub struct PurgeLog {
    pub state: Mutex<LogState>,
    /// Records are applied by one task at a time, in order.
    pub turn: tokio::sync::Mutex<()>,
}

#[derive(Default)]
pub struct LogState {
    /// Every purge up to here has been carried out on this instance.
    pub position: Option<LogPosition>,
    pub recent: VecDeque<PurgeRecord>,
    pub marks: GlobMarks,
    /// When the log was last known to hold nothing more.
    pub heard: Option<Instant>,
    /// A moment, and what Redis's clock showed then.
    pub redis_clock: Option<(Instant, u64)>,
}

impl PurgeLog {
    /// Does to an entry what the purges since its `position` do. False if that is to remove it.
    pub fn replay_purges(&self, position: LogPosition, entry: &mut Entry) -> bool {
        let state = self.state.lock();
        let mut later = state.recent.iter().rev().take_while(|notice| notice.position > position);
        state.position.is_some_and(|own| own.epoch == position.epoch)
            && !state.marks.cover(position, entry)
            && later.all(|notice| entry.apply_purges(&notice.purges))
    }

    /// Reads on to `end`, unless this instance is there already, and gives its position.
    pub async fn reach(&self, tier: &RedisTier, end: LogPosition) -> RedisOutcome<LogPosition> {
        let own = || self.state.lock().position.filter(|own| own.epoch == end.epoch && *own >= end);
        if own().is_none() {
            tier.read_new_purges(&*tier.client.connections()?).await?;
        }
        own().ok_or(Unavailable)
    }

    /// Out of contact, the lag is the time since the last.
    pub fn lag(&self, of_last_notice: Duration) -> Duration {
        let silence = self.state.lock().heard.map(|heard| heard.elapsed());
        silence.filter(|silence| *silence > super::subscriber::MAX_SILENCE).unwrap_or(of_last_notice)
    }
}

impl RedisTier {
    pub fn position(&self) -> Option<(u64, u64)> {
        self.log.state.lock().position.map(|position| (position.epoch, position.number))
    }

    /// Says where an earlier process had got to, whose copies are on disk.
    pub fn resume_at(&self, (epoch, number): (u64, u64)) {
        self.log.state.lock().position = Some(LogPosition { epoch, number });
    }

    pub(super) async fn read_new_purges(&self, connections: &Connections) -> RedisOutcome<()> {
        loop {
            let next = self.log.state.lock().position.ok_or(Unavailable)?.next();
            let command =
                RedisCommand::plain("XRANGE", (&self.names.log, next.to_string(), "+", "COUNT", PAGE));
            let page: Vec<StreamEntry> = self.client.call_on(connections, command).await?;
            self.follow(connections, &page).await?;
            if page.len() < PAGE {
                return Ok(());
            }
        }
    }

    /// A gap breaks the connections, and is dealt with when contact is made again.
    pub(super) async fn follow(&self, connections: &Connections, page: &[StreamEntry]) -> RedisOutcome<()> {
        let _turn = self.log.turn.lock().await;
        let mut position = self.log.state.lock().position.ok_or(Unavailable)?;
        let mut notices = Vec::new();
        for raw in page {
            if raw.0 == position.next() {
                position = raw.0;
                notices.push(PurgeRecord::from(raw));
            } else if raw.0 > position || raw.0.epoch != position.epoch {
                let _ = connections.broken.set(());
                return Err(Unavailable);
            }
        }
        {
            let state = &mut *self.log.state.lock();
            for notice in &notices {
                state.marks.note(notice);
            }
            state.recent.extend(notices.iter().cloned());
            state.recent.drain(..state.recent.len().saturating_sub(MAX_RECENT));
        }
        self.apply_purges(&notices).await;
        let mut state = self.log.state.lock();
        if let Some((notice, (then, shown))) = notices.last().zip(state.redis_clock) {
            let now = shown.saturating_add(then.elapsed().as_millis() as u64);
            self.counts.lag_millis.store(now.saturating_sub(notice.at), Relaxed);
        }
        state.position = Some(position);
        Ok(())
    }

    /// Carries out other instances' purges. Our own were carried out before they were sent.
    pub(super) async fn apply_purges(&self, notices: &[PurgeRecord]) {
        let foreign = notices.iter().filter(|notice| !self.outbox.lock().is_own(notice.id));
        let purges: Vec<Purge> = foreign.flat_map(|notice| notice.purges.iter().cloned()).collect();
        if !purges.is_empty()
            && let Some(store) = self.store.upgrade()
        {
            store.purge_here(&purges).await;
        }
    }
}
