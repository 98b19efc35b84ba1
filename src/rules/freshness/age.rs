//! How old a response is when it arrives (RFC 9111, 4.2.3).

use std::time::Duration;

use http::{HeaderMap, header};

use crate::http::{dates, directives, fields};
use crate::model::{Timestamp, Timing};

/// `wall` is `response_time` as a wall clock showed it.
pub fn timing(
    headers: &HeaderMap,
    request_time: Timestamp,
    response_time: Timestamp,
    wall: Timestamp,
) -> Timing {
    let stated = directives::seconds(fields::members(headers, header::AGE).next()).unwrap_or_default();
    let corrected = stated + response_time.since(request_time);
    let apparent = dates::sent_at(headers).map_or(Duration::ZERO, |date| apparent(wall.since(date)));
    Timing { request_time, response_time, age_zero: response_time - corrected.max(apparent), revision: 0 }
}

/// `Date` drops the fraction of its second, which must not cost a new `max-age=1` response its whole life.
fn apparent(since_date: Duration) -> Duration {
    match since_date.as_secs() {
        0 | 1 => since_date.saturating_sub(Duration::from_secs(1)),
        seconds => Duration::from_secs(seconds),
    }
}

/// A response without a `Date` gets the time of its arrival (RFC 9110, 6.6.1).
pub fn ensure_date(headers: &mut HeaderMap, wall: Timestamp) {
    if !headers.contains_key(header::DATE) {
        headers.insert(header::DATE, dates::format(wall));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::header_map as headers;

    const NOW: Timestamp = Timestamp::from_millis(3_000_000_000_900);

    fn age_ms(fields: &[(&str, &str)], delay_ms: u64) -> u64 {
        NOW.millis()
            - timing(&headers(fields), Timestamp::from_millis(NOW.millis() - delay_ms), NOW, NOW)
                .age_zero
                .millis()
    }

    fn date(seconds_ago: u64) -> String {
        dates::format(NOW - Duration::from_secs(seconds_ago)).to_str().unwrap().into()
    }

    #[test]
    fn age_is_the_larger_of_what_age_and_date_imply() {
        assert_eq!(age_ms(&[("age", "10"), ("date", &date(4))], 500), 10_500);
        assert_eq!(age_ms(&[("age", "10"), ("date", &date(40))], 500), 40_000);
    }

    #[test]
    fn a_date_of_this_second_adds_no_age() {
        assert_eq!(age_ms(&[("date", &date(0))], 0), 0);
    }

    #[test]
    fn the_first_age_counts_and_an_invalid_one_does_not() {
        assert_eq!(age_ms(&[("age", "7, 100"), ("age", "200")], 0), 7_000);
        assert_eq!(age_ms(&[("age", "-7")], 0), 0);
        assert_eq!(age_ms(&[("age", "18446744073709551615")], 0), 1000 << 31);
    }
}
