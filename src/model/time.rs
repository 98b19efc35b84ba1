//! A [`Timestamp`] is a time in milliseconds since the Unix epoch.

use std::ops::{Add, Sub};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// What `forever` means: 136 years, so that it can be added to any instant without overflow.
pub const FOREVER: Duration = Duration::from_secs(1 << 32);

/// Milliseconds since the Unix epoch. Its arithmetic saturates, since peers choose the operands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    /// Negative for a moment in the past, and rounded away from zero.
    pub fn seconds_to(self, moment: Self) -> i64 {
        let seconds = i64::try_from(moment.0.abs_diff(self.0).div_ceil(1000)).unwrap_or(i64::MAX);
        if self < moment { seconds } else { -seconds }
    }
}

fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(millis(duration)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(millis(duration)))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self(millis(time.duration_since(UNIX_EPOCH).unwrap_or_default()))
    }
}

impl From<Timestamp> for SystemTime {
    /// Stops at the year 9999, the last that an HTTP date can name.
    fn from(time: Timestamp) -> Self {
        const MAX_MILLIS: u64 = 253_402_300_799_000;
        UNIX_EPOCH + Duration::from_millis(time.0.min(MAX_MILLIS))
    }
}
