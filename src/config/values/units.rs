//! Durations and sizes.

use std::time::Duration;

use bytesize::ByteSize;

use crate::config::error::Result;
use crate::config::source::node::{Node, Value};
use crate::model::FOREVER;
use crate::policy::Source;

fn flag(name: &str, text: &str) -> Node {
    Node::new(name, &Source::Flag(format!("--{name}")), Value::literal(text))
}

/// For a flag that stands for no config key.
pub fn flag_duration(name: &str, text: &str) -> Result<Duration> {
    flag(name, text).duration()
}

pub fn flag_size(name: &str, text: &str) -> Result<u64> {
    flag(name, text).size()
}

impl Node {
    pub fn duration(&self) -> Result<Duration> {
        let text = self.text()?;
        let lower = text.to_lowercase();
        if lower == "forever" {
            return Ok(FOREVER);
        }
        if text.starts_with('-') {
            return Err(self.invalid("is negative, and a duration cannot be"));
        }
        if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
            return Err(self.invalid("could be minutes or months; write `m` for minutes, or count in days"));
        }
        let bare = lower.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        let parsed = humantime::parse_duration(&if bare { lower + "s" } else { lower });
        parsed.map(|duration| duration.min(FOREVER)).map_err(|_| {
            self.invalid(
                "is not a duration; write 250ms, 30s, 5m, 1h30m, 7d, a number of seconds, or forever",
            )
        })
    }

    pub fn timeout(&self) -> Result<Duration> {
        match self.duration()? {
            Duration::ZERO => Err(self.error("zero would fail every request; for no limit write `forever`")),
            timeout => Ok(timeout),
        }
    }

    /// The duration in its usual spelling, also where a variable gave it.
    pub fn shown_duration(&self) -> String {
        match self.duration() {
            Ok(FOREVER) => "forever".into(),
            Ok(duration)
                if self.text().is_ok_and(|text| text != self.shown() || text.parse::<f64>().is_ok()) =>
            {
                humantime::format_duration(duration).to_string().replace(' ', "")
            }
            _ => self.shown(),
        }
    }

    pub fn size(&self) -> Result<u64> {
        const MAX_SIZE: u64 = (1 << 50) - 1;
        match self.text()?.parse::<ByteSize>().map(|size| size.as_u64()) {
            Ok(0) => Err(self.error("the size must be more than zero; to store nothing set `cache = false`")),
            Ok(bytes) if bytes > MAX_SIZE => Err(self.invalid("is too large")),
            Ok(bytes) => Ok(bytes),
            Err(_) => Err(self.invalid("is not a size; write 512KiB, 256MB, 1GiB or a number of bytes")),
        }
    }
}
