//! [`RefreshState`] allows one background refresh of an entry at a time, and backs off after a failure.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Timestamp;

/// Lets one background refresh of an entry through at a time, and spaces them out while they fail. It is a
/// [`RefreshFacts`] in one word, to keep an `Entry` small.
#[derive(Debug, Default)]
pub struct RefreshState(AtomicU64);

#[derive(Clone, Copy, Default)]
struct RefreshFacts {
    /// When the next refresh may start. While one is under way, it is [`CLAIMED`].
    not_before: Timestamp,
    /// Refreshes in a row that have failed.
    failures: u8,
    /// Fetches in a row that have timed out, up to [`TIMEOUTS_OF_A_HANG`].
    timeouts: u8,
    last_fetch_failed: bool,
}

const CLAIMED: Timestamp = Timestamp::MAX;
/// One timeout may be chance. After two in a row, waiting for a third helps no client.
const TIMEOUTS_OF_A_HANG: u8 = 2;

impl RefreshFacts {
    /// From the highest, there are 48 bits of time, 8 of failures, 7 of timeouts, and the flag.
    fn from_bits(bits: u64) -> Self {
        Self {
            not_before: Timestamp::from_millis(bits >> 16),
            failures: (bits >> 8) as u8,
            timeouts: (bits as u8) >> 1,
            last_fetch_failed: bits & 1 == 1,
        }
    }

    fn to_bits(self) -> u64 {
        self.not_before.millis() << 16
            | u64::from(self.failures) << 8
            | u64::from(self.timeouts) << 1
            | u64::from(self.last_fetch_failed)
    }
}

impl RefreshState {
    const FIRST_BACKOFF: Duration = Duration::from_secs(1);
    const MAX_BACKOFF: Duration = Duration::from_secs(60);

    fn facts(&self) -> RefreshFacts {
        RefreshFacts::from_bits(self.0.load(Relaxed))
    }

    /// Changes the facts in one atomic step, and gives those from before.
    fn update(&self, change: impl Fn(&mut RefreshFacts)) -> RefreshFacts {
        let before = self.0.update(Relaxed, Relaxed, |bits| {
            let mut facts = RefreshFacts::from_bits(bits);
            change(&mut facts);
            facts.to_bits()
        });
        RefreshFacts::from_bits(before)
    }

    pub fn claim(&self, now: Timestamp) -> bool {
        let before = self.update(|facts| {
            if facts.not_before <= now {
                facts.not_before = CLAIMED;
            }
        });
        before.not_before <= now
    }

    /// As `claim`, but it ignores a back-off.
    pub fn claim_now(&self) -> bool {
        self.update(|facts| facts.not_before = CLAIMED).not_before != CLAIMED
    }

    pub fn is_open(&self, now: Timestamp) -> bool {
        self.facts().not_before <= now
    }

    /// The state for a changed copy of the entry. No refresh of the copy is under way.
    pub fn for_copy(&self) -> Self {
        let facts = RefreshFacts { last_fetch_failed: self.last_fetch_failed(), ..RefreshFacts::default() };
        Self(facts.to_bits().into())
    }

    /// Notes how a fetch to replace the entry has ended, whether a client waited for it or not.
    pub fn note_fetch(&self, has_failed: bool) {
        self.update(|facts| facts.last_fetch_failed = has_failed);
    }

    pub fn last_fetch_failed(&self) -> bool {
        self.facts().last_fetch_failed
    }

    pub fn note_timeout(&self) {
        self.update(|facts| facts.timeouts = TIMEOUTS_OF_A_HANG.min(facts.timeouts + 1));
    }

    pub fn note_answer(&self) {
        self.update(|facts| facts.timeouts = 0);
    }

    pub fn upstream_hangs(&self) -> bool {
        self.facts().timeouts == TIMEOUTS_OF_A_HANG
    }

    pub fn reset(&self) {
        self.update(|facts| facts.failures = 0);
        self.release();
    }

    pub fn release(&self) {
        self.update(|facts| facts.not_before = Timestamp::default());
    }

    pub fn back_off(&self, now: Timestamp) {
        self.update(|facts| {
            let doublings = facts.failures.min(16);
            facts.not_before = now + (Self::FIRST_BACKOFF * (1 << doublings)).min(Self::MAX_BACKOFF);
            facts.failures = facts.failures.saturating_add(1);
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_count_spills_into_another_fact() {
        let state = RefreshState::default();
        let now = Timestamp::from_millis(1_800_000_000_000);
        for _ in 0..300 {
            state.note_timeout();
            state.back_off(now);
        }
        assert!(state.upstream_hangs() && !state.last_fetch_failed());
        let end = now + RefreshState::MAX_BACKOFF;
        assert!(!state.claim(end - Duration::from_millis(1)));
        assert!(state.claim(end) && !state.claim_now());
        state.note_fetch(true);
        state.note_answer();
        assert!(state.last_fetch_failed() && !state.upstream_hangs() && !state.is_open(end));
    }
}
