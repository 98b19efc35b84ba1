//! Purges by wildcard, whose entries the index can only find by going through many others.
//!
//! Such a purge erases nothing at first. It stands in Redis as a mark, and every instance refuses the older entries
//! that its [`GlobMarks`] cover. A sweep erases them in the background and removes the mark. Sweeps of one glob are
//! spaced out by what they cost, so a write costs Redis the same in a cache of any size.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::RedisTier;
use super::client::{Connections, RedisOutcome};
use super::purge_log::{LogPosition, PurgeRecord};
use super::script::{RedisCommand, SWEEP, SWEPT};
use crate::model::{Entry, Purge};
use crate::store::record::purges;

/// Past this, the mark that was set longest ago is forgotten.
const MAX_MARKS: usize = 1024;
/// After a sweep, the fleet leaves that glob for this many times as long as the sweep took.
const REST_FACTOR: u32 = 100;
const MAX_REST: Duration = Duration::from_secs(600);

/// The last purge by each glob, under its name.
#[derive(Default)]
pub struct GlobMarks(HashMap<String, (LogPosition, Purge)>);

impl GlobMarks {
    pub fn note(&mut self, record: &PurgeRecord) {
        for purge in record.purges.iter().filter(|purge| purge.is_sparse()) {
            self.insert(record.position, purge.clone());
        }
    }

    pub fn insert(&mut self, position: LogPosition, purge: Purge) {
        let (name, _) = name_and_bytes(&purge);
        let mark = self.0.entry(name).or_insert((position, purge));
        mark.0 = mark.0.max(position);
        if self.0.len() > MAX_MARKS {
            let oldest = self.0.values().map(|(position, _)| *position).min();
            self.0.retain(|_, (position, _)| Some(*position) != oldest);
        }
    }

    /// Whether an entry that was written at `position` has been purged since.
    pub fn cover(&self, position: LogPosition, entry: &Entry) -> bool {
        self.0.values().any(|(purged, purge)| *purged > position && purge.covers(entry))
    }
}

/// What tells a glob's mark from others, and the purge as the mark holds it.
pub fn name_and_bytes(purge: &Purge) -> (String, Vec<u8>) {
    let bytes = purges::encode(std::slice::from_ref(purge));
    (format!("{:.32}", blake3::hash(&bytes).to_hex()), bytes)
}

/// A mark is a member of the index: a zero byte and the name, the position and the purge, with spaces between.
fn parse_mark(mark: &[u8]) -> Option<(LogPosition, Purge)> {
    let mut parts = mark.splitn(3, |byte| *byte == b' ').skip(1);
    let position = LogPosition::parse(std::str::from_utf8(parts.next()?).ok()?)?;
    Some((position, purges::decode(parts.next()?).pop()?))
}

impl RedisTier {
    /// The marks in Redis. Their sweeps may have been left undone by an instance that has stopped.
    pub(super) async fn read_marks(
        &self,
        connections: &Connections,
    ) -> RedisOutcome<Vec<(LogPosition, Purge)>> {
        let range = (&self.names.index, "[\0", "(\u{1}", "LIMIT", 0, MAX_MARKS);
        let marks: Vec<Vec<u8>> =
            self.client.call_on(connections, RedisCommand::plain("ZRANGEBYLEX", range)).await?;
        Ok(marks.iter().filter_map(|mark| parse_mark(mark)).collect())
    }

    pub(super) fn sweep_all_marks(&self) {
        let names: Vec<String> = self.log.state.lock().marks.0.keys().cloned().collect();
        for name in names {
            self.sweep_soon(name);
        }
    }

    pub(super) fn sweep_soon(&self, name: String) {
        // The value says whether the glob's task must look at Redis once more.
        if self.sweeps.lock().insert(name.clone(), true).is_some() {
            return;
        }
        self.spawn(|tier| async move {
            while tier.take_due_sweep(&name) {
                // After a failure the mark stays, for the next purge or the next contact.
                while let Ok(Some(wait)) = tier.try_sweep(&name).await {
                    tokio::time::sleep(wait).await;
                }
            }
        });
    }

    fn take_due_sweep(&self, name: &str) -> bool {
        let mut sweeps = self.sweeps.lock();
        let is_due = sweeps.get_mut(name).is_some_and(std::mem::take);
        if !is_due {
            sweeps.remove(name);
        }
        is_due
    }

    /// Sweeps if the glob has a mark. Gives how long to wait if another sweep is under way or too recent.
    async fn try_sweep(&self, name: &str) -> RedisOutcome<Option<Duration>> {
        let keys = [&*self.names.index, &self.names.sweep(name)];
        let (mark, wait): (Vec<u8>, u64) = self.client.call_background(SWEEP.with(&keys, name)).await?;
        if wait > 0 {
            return Ok(Some(Duration::from_millis(wait).min(MAX_REST)));
        }
        let Some((position, purge)) = parse_mark(&mark) else { return Ok(None) };
        let began = Instant::now();
        self.erase_covered(&purge, Some(position), &mut Vec::new()).await?;
        let rest = (began.elapsed() * REST_FACTOR).min(MAX_REST).as_millis() as u64;
        self.client.call_background::<()>(SWEPT.with(&keys, (mark, rest))).await?;
        Ok(None)
    }
}
