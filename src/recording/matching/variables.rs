//! Finds the values that may differ between two runs of one test: placeholders of secrets, UUIDs and timestamps.

use std::ops::Range;
use std::sync::LazyLock;
use std::time::{SystemTime, UNIX_EPOCH};

use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

/// A smaller number is not taken for epoch seconds. It falls in 2011.
const MIN_EPOCH_SECONDS: u64 = 1_300_000_000;
/// Nor is one more than ten years ahead.
static MAX_EPOCH_SECONDS: LazyLock<u64> =
    LazyLock::new(|| epoch_seconds(SystemTime::now()) + 10 * 366 * 86_400);

/// In the order in which recordings that differ only in a placeholder are tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// `__issued_1__` in a recording: a secret that a response had first.
    Issued,
    /// `__secret_1__` in a recording: a secret that a request had first.
    Secret,
    /// `__received_1__`: as `Issued`, by this run's own count.
    Received,
    /// `__sent_1__`: as `Secret`, by this run's own count.
    Sent,
    Uuid,
    Timestamp,
}

const PLACEHOLDERS: [(Kind, &str); 4] = [
    (Kind::Issued, "__issued_"),
    (Kind::Secret, "__secret_"),
    (Kind::Received, "__received_"),
    (Kind::Sent, "__sent_"),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Variable {
    pub kind: Kind,
    pub text: String,
}

impl Kind {
    pub fn is_placeholder(self) -> bool {
        !matches!(self, Self::Uuid | Self::Timestamp)
    }

    /// `tag` is empty, or hex digits.
    pub fn placeholder(self, number: usize, tag: &str) -> String {
        let prefix = PLACEHOLDERS.iter().find(|(kind, _)| *kind == self).map_or("", |(_, prefix)| prefix);
        if tag.is_empty() { format!("{prefix}{number}__") } else { format!("{prefix}{number}_{tag}__") }
    }

    /// The same for all values that can stand for each other.
    pub fn blank(self) -> &'static str {
        match self {
            Self::Uuid => "<uuid>",
            Self::Timestamp => "<timestamp>",
            _ => "<secret>",
        }
    }
}

impl Variable {
    /// The time that a timestamp stands for.
    pub fn epoch_seconds(&self) -> Option<u64> {
        if self.kind != Kind::Timestamp {
            return None;
        }
        match OffsetDateTime::parse(&self.text, &Rfc3339) {
            Ok(time) => time.unix_timestamp().try_into().ok(),
            Err(_) => self.text.get(..10)?.parse().ok(),
        }
    }
}

pub fn epoch_seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

/// Each variable in `text`, and where it stands.
pub fn find(text: &[u8]) -> impl Iterator<Item = (Range<usize>, Variable)> {
    let mut at = 0;
    std::iter::from_fn(move || {
        loop {
            let rest = text.get(at..)?;
            let first = *rest.first()?;
            let found = if first == b'_' { placeholder(rest) } else { generated(rest) };
            if let Some((kind, length)) = found {
                let range = at..at + length;
                at = range.end;
                let text = String::from_utf8_lossy(text.get(range.clone())?).into();
                return Some((range, Variable { kind, text }));
            }
            // A generated value is a word of its own. It may follow an escape such as `\n` or `%2F`.
            at += match rest {
                [b'\\', b'n' | b'r' | b't', ..] => 2,
                [b'%', b'2' | b'3', low, ..] if low.is_ascii_hexdigit() => 3,
                _ => count_while(rest, u8::is_ascii_alphanumeric).max(1),
            };
        }
    })
}

/// `text`, with each variable replaced by what `replacement` gives for it, if anything.
pub fn replace(text: &[u8], mut replacement: impl FnMut(Variable) -> Option<String>) -> Vec<u8> {
    let mut output = Vec::with_capacity(text.len());
    let mut copied = 0;
    for (range, variable) in find(text) {
        if let Some(replacement) = replacement(variable) {
            output.extend_from_slice(text.get(copied..range.start).unwrap_or_default());
            output.extend_from_slice(replacement.as_bytes());
            copied = range.end;
        }
    }
    output.extend_from_slice(text.get(copied..).unwrap_or_default());
    output
}

pub fn is_placeholder(text: &[u8]) -> bool {
    placeholder(text).is_some_and(|(_, length)| length == text.len())
}

fn placeholder(text: &[u8]) -> Option<(Kind, usize)> {
    let (kind, prefix) = PLACEHOLDERS.into_iter().find(|(_, prefix)| text.starts_with(prefix.as_bytes()))?;
    let mut rest = text.get(prefix.len()..)?;
    // The number, and then perhaps a tag.
    for _ in 0..2 {
        let digits = count_while(rest, u8::is_ascii_hexdigit);
        rest = rest.get(digits..)?.strip_prefix(b"_")?;
        if digits > 0 && rest.starts_with(b"_") {
            return Some((kind, text.len() - rest.len() + 1));
        }
    }
    None
}

fn generated(text: &[u8]) -> Option<(Kind, usize)> {
    if !text.first()?.is_ascii_hexdigit() {
        return None;
    }
    let (kind, length) = match uuid(text) {
        Some(length) => (Kind::Uuid, length),
        None => (Kind::Timestamp, rfc3339(text).or_else(|| epoch(text))?),
    };
    if text.get(length).is_some_and(u8::is_ascii_alphanumeric) { None } else { Some((kind, length)) }
}

fn uuid(text: &[u8]) -> Option<usize> {
    shape(text, b"xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx")
}

/// The offset may be missing, as it is in what Python's `datetime.now().isoformat()` gives.
fn rfc3339(text: &[u8]) -> Option<usize> {
    let seconds_end = shape(text, b"9999-99-99T99:99:99")?;
    let end = seconds_end + fraction(text.get(seconds_end..)?);
    let rest = text.get(end..)?;
    let offset = match rest.first() {
        Some(b'Z' | b'z') => 1,
        _ => shape(rest, b"+99:99").unwrap_or(0),
    };
    Some(end + offset)
}

fn epoch(text: &[u8]) -> Option<usize> {
    let digits = count_while(text, u8::is_ascii_digit);
    if digits != 10 && digits != 13 {
        return None;
    }
    let seconds: u64 = str::from_utf8(text.get(..10)?).ok()?.parse().ok()?;
    if !(MIN_EPOCH_SECONDS..*MAX_EPOCH_SECONDS).contains(&seconds) {
        return None;
    }
    Some(digits + fraction(text.get(digits..)?))
}

/// The length of a leading `.123`.
fn fraction(text: &[u8]) -> usize {
    match text.strip_prefix(b".").map(|rest| count_while(rest, u8::is_ascii_digit)) {
        None | Some(0) => 0,
        Some(digits) => digits + 1,
    }
}

/// The length of `shape` if `text` starts like it. `9` is a digit, `x` a hex digit and `+` a sign.
fn shape(text: &[u8], shape: &[u8]) -> Option<usize> {
    let fits = |(byte, wanted): (&u8, &u8)| match wanted {
        b'9' => byte.is_ascii_digit(),
        b'x' => byte.is_ascii_hexdigit(),
        b'+' => matches!(byte, b'+' | b'-'),
        b'T' => matches!(byte, b'T' | b't' | b' '),
        _ => byte == wanted,
    };
    text.get(..shape.len())?.iter().zip(shape).all(fits).then_some(shape.len())
}

fn count_while(text: &[u8], wanted: fn(&u8) -> bool) -> usize {
    text.iter().position(|byte| !wanted(byte)).unwrap_or(text.len())
}
