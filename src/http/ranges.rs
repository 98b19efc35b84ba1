//! Byte ranges (RFC 9110, 14).

use std::ops::Range;

use super::fields;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selection {
    /// Also the answer to an invalid header and to several ranges, which a server may ignore.
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

/// Whether a `Range` counts in bytes. Other units belong to one API, such as `items=10-19`.
pub fn is_in_bytes(header: &[u8]) -> bool {
    fields::split_once(header, b'=').is_some_and(|(unit, _)| unit.eq_ignore_ascii_case(b"bytes"))
}

/// Whether a `Range` asks for all of the body, as media players do.
pub fn is_everything(header: &[u8]) -> bool {
    header.eq_ignore_ascii_case(b"bytes=0-")
}

/// The length of the whole, from a `Content-Range` such as `bytes 0-9/100`.
pub fn complete_length(content_range: &[u8]) -> Option<u64> {
    fields::number(fields::split_once(content_range, b'/')?.1)
}

pub fn select(header: &[u8], length: u64) -> Selection {
    single(header, length).map_or(Selection::Whole, |range| {
        if range.is_empty() { Selection::Unsatisfiable } else { Selection::Part(range) }
    })
}

fn single(header: &[u8], length: u64) -> Option<Range<u64>> {
    let (unit, set) = fields::split_once(header, b'=')?;
    let mut specs = fields::split(set, b',');
    let (first, last) = fields::split_once(specs.next()?, b'-')?;
    if !unit.eq_ignore_ascii_case(b"bytes") || specs.next().is_some() || length == 0 {
        return None;
    }
    if first.is_empty() {
        return Some(length.saturating_sub(fields::number(last)?)..length);
    }
    let first = fields::number(first)?;
    let last = if last.is_empty() { u64::MAX } else { fields::number(last)? };
    (first <= last).then(|| first..last.saturating_add(1).min(length))
}

#[cfg(test)]
mod tests {
    use super::Selection::*;
    use super::*;

    #[test]
    fn ranges_of_ten_bytes() {
        for (header, expected) in [
            ("bytes=0-0", Part(0..1)),
            ("Bytes=4-", Part(4..10)),
            ("bytes=4-99999999999999999999999", Part(4..10)),
            ("bytes=-3", Part(7..10)),
            ("bytes=-30", Part(0..10)),
            ("bytes=10-", Unsatisfiable),
            ("bytes=-0", Unsatisfiable),
            ("bytes=5-4", Whole),
            ("bytes=0-1,4-5", Whole),
            ("items=0-1", Whole),
        ] {
            assert_eq!(select(header.as_bytes(), 10), expected, "{header}");
        }
    }
}
