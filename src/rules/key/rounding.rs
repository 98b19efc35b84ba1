//! `query_round`: times in a query or form are rounded down before they enter the key.
//!
//! A time keeps its notation, so that no rounded value equals one that the upstream would read differently.

use std::time::Duration;

use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::body::multipart;
use super::query;
use crate::policy::Policy;

/// As seconds this is the year 5138, and as milliseconds 1973.
const MIN_MILLISECONDS: u128 = 100_000_000_000;
/// From here on a number is in some finer unit.
const MAX_MILLISECONDS: u128 = MIN_MILLISECONDS * 1000;

/// A `name=value` with its time rounded. `None` if it enters the key as it was written.
pub fn pair(policy: &Policy, pair: &str) -> Option<String> {
    if policy.query_round.is_empty() {
        return None;
    }
    let step = policy.query_round.get(&*query::name(pair))?;
    let rounded = round(&query::value(pair), *step)?;
    let value: String = form_urlencoded::byte_serialize(rounded.as_bytes()).collect();
    Some(format!("{}={value}", query::split_pair(pair).0))
}

/// A multipart body with its times rounded. `None` if it does not parse.
pub fn multipart(policy: &Policy, body: &[u8], boundary: &str) -> Option<Vec<u8>> {
    let mut rounded = Vec::with_capacity(body.len());
    for part in multipart::parts(body, boundary)? {
        let time = policy
            .query_round
            .get(part.name)
            .and_then(|step| round(str::from_utf8(part.content).ok()?, *step));
        let content = time.as_ref().map_or(part.content, String::as_bytes);
        let head = part.raw.strip_suffix(part.content)?;
        for piece in [b"--", boundary.as_bytes(), b"\r\n", head, content, b"\r\n"] {
            rounded.extend_from_slice(piece);
        }
    }
    rounded.extend_from_slice(format!("--{boundary}--").as_bytes());
    Some(rounded)
}

fn round(value: &str, step: Duration) -> Option<String> {
    let step = step.as_millis().max(1);
    let (whole, fraction) = value.split_once('.').unwrap_or((value, "0"));
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    if !is_digits(whole) || !is_digits(fraction) {
        return round_rfc3339(value, i128::try_from(step).ok()?);
    }
    let whole: u128 = whole.parse().ok()?;
    if whole >= MIN_MILLISECONDS {
        let rounded = whole - whole % step;
        return (rounded >= MIN_MILLISECONDS && whole < MAX_MILLISECONDS).then(|| rounded.to_string());
    }
    let milliseconds = whole * 1000 + format!("{fraction:0<3.3}").parse::<u128>().ok()?;
    let rounded = milliseconds - milliseconds % step;
    Some(match rounded % 1000 {
        0 => (rounded / 1000).to_string(),
        fraction => format!("{}.{fraction:03}", rounded / 1000),
    })
}

fn round_rfc3339(value: &str, step_milliseconds: i128) -> Option<String> {
    let time = OffsetDateTime::parse(value, &Rfc3339).ok()?;
    let nanoseconds = time.unix_timestamp_nanos();
    let rounded = nanoseconds - nanoseconds.rem_euclid(step_milliseconds * 1_000_000);
    let rounded = OffsetDateTime::from_unix_timestamp_nanos(rounded).ok()?;
    rounded.checked_to_offset(time.offset())?.format(&Rfc3339).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_notation_is_rounded_down_in_itself() {
        for (value, expected) in [
            ("1700000039.9999", Some("1700000010")),
            ("1700000040", Some("1700000040")),
            ("1700000039999", Some("1700000010000")),
            ("2023-11-14T23:13:59.5+01:00", Some("2023-11-14T23:13:30+01:00")),
            ("2023-11-14T22:13:59Z", Some("2023-11-14T22:13:30Z")),
            ("1700000039999000", None),
            ("-5", None),
            ("1e9", None),
            ("now", None),
            ("", None),
        ] {
            assert_eq!(round(value, Duration::from_secs(30)).as_deref(), expected, "{value}");
        }
    }
}
