//! A [`Timestamp`] is a time in milliseconds since the Unix epoch.

use std::ops::{Add, Sub};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// What `forever` means: 136 years, so that it can be added to any instant without overflow.
pub const FOREVER: Duration = Duration::from_secs(1 << 32);

/// Milliseconds since the Unix epoch. It takes six bytes, since every entry holds eight of them. Its arithmetic
/// saturates, since peers choose the operands.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(Rust, packed(2))]
pub struct Timestamp {
    high: u32,
    low: u16,
}

impl Timestamp {
    /// The latest that it can hold, in the year 10889.
    pub const MAX: Self = Self { high: u32::MAX, low: u16::MAX };

    pub const fn from_millis(millis: u64) -> Self {
        if millis > Self::MAX.millis() {
            return Self::MAX;
        }
        Self { high: (millis >> 16) as u32, low: millis as u16 }
    }

    pub const fn millis(self) -> u64 {
        (self.high as u64) << 16 | self.low as u64
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.millis().saturating_sub(earlier.millis()))
    }

    /// Negative for a moment in the past, and rounded away from zero.
    pub fn seconds_to(self, moment: Self) -> i64 {
        let seconds =
            i64::try_from(moment.millis().abs_diff(self.millis()).div_ceil(1000)).unwrap_or(i64::MAX);
        if self < moment { seconds } else { -seconds }
    }
}

impl std::fmt::Debug for Timestamp {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Timestamp({})", self.millis())
    }
}

fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self::from_millis(self.millis().saturating_add(millis(duration)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self::from_millis(self.millis().saturating_sub(millis(duration)))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self::from_millis(millis(time.duration_since(UNIX_EPOCH).unwrap_or_default()))
    }
}

impl From<Timestamp> for SystemTime {
    /// Stops at the year 9999, the last that an HTTP date can name.
    fn from(time: Timestamp) -> Self {
        const MAX_MILLIS: u64 = 253_402_300_799_000;
        UNIX_EPOCH + Duration::from_millis(time.millis().min(MAX_MILLIS))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_the_order_of_its_milliseconds_and_stops_at_the_latest() {
        let millis = [0, 1, 0xffff, 0x1_0000, 1_800_000_000_000, (1 << 48) - 1];
        let times = millis.map(Timestamp::from_millis);
        assert_eq!(times.map(Timestamp::millis), millis);
        assert!(times.is_sorted_by(|earlier, later| earlier < later));
        assert_eq!(Timestamp::from_millis(1 << 48), Timestamp::MAX);
        assert_eq!(Timestamp::MAX + FOREVER, Timestamp::MAX);
    }
}
