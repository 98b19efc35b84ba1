//! The keys that say how often an upstream is called.

use std::time::Duration;

use crate::config::error::Result;
use crate::config::source::node::Node;
use crate::policy::{AdaptiveTtl, RateLimit};

impl Node {
    /// `None` for `off`, with which a level takes back what an earlier one set.
    pub fn unless_off<T>(&self, read: impl FnOnce(&Self) -> Result<T>) -> Result<Option<T>> {
        let text = self.text().unwrap_or_default().to_ascii_lowercase();
        if matches!(text.as_str(), "off" | "false" | "none") { Ok(None) } else { read(self).map(Some) }
    }

    pub fn rate_limit(&self) -> Result<RateLimit> {
        let parsed = self.text()?.split_once('/').and_then(|(calls, per)| {
            let per = per.trim().to_lowercase();
            let count = if per.starts_with(|c: char| c.is_ascii_digit()) { "" } else { "1" };
            let per = humantime::parse_duration(&format!("{count}{per}")).ok()?;
            Some(RateLimit { calls: calls.trim().parse().ok()?, per })
        });
        match parsed {
            None => Err(self.invalid("is not a rate; write 5/s, 20/min, 100/10s or 5000/hour")),
            Some(rate) if !(1..=1_000_000).contains(&rate.calls) => {
                Err(self.invalid("must allow from one to a million calls"))
            }
            Some(rate) if rate.per.is_zero() || rate.per > Duration::from_hours(366 * 24) => {
                Err(self.invalid("must have a period of more than zero and at most a year"))
            }
            Some(rate) => Ok(rate),
        }
    }

    pub fn concurrency(&self) -> Result<usize> {
        self.count(1, 1_000_000)
    }

    /// As `share`, but it may also be 0 or 1.
    pub fn inclusive_share(&self) -> Result<f64> {
        let share = self.text()?.parse().ok().filter(|share| (0.0..=1.0).contains(share));
        share.ok_or_else(|| self.invalid("is not a share from 0 to 1, such as 0.2"))
    }

    pub fn share(&self) -> Result<f64> {
        let share = self.text()?.parse().ok().filter(|share| 0.0 < *share && *share < 1.0);
        share.ok_or_else(|| self.invalid("is not a share between 0 and 1, such as 0.8, or `off`"))
    }

    pub fn adaptive_ttl(&self) -> Result<AdaptiveTtl> {
        let malformed = || self.error("expected { min = \"10s\", max = \"1h\" }, or `off`");
        self.table().map_err(|_| malformed())?;
        let [Some(min), Some(max)] = self.fields(["min", "max"])? else { return Err(malformed()) };
        match (min.duration()?, max.duration()?) {
            (Duration::ZERO, _) => Err(self.error("`min` must be more than zero")),
            (min, max) if min > max => Err(self.error("`min` is longer than `max`")),
            (min, max) => Ok(AdaptiveTtl { min, max }),
        }
    }
}
