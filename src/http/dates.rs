//! HTTP dates (RFC 9110, 5.6.7).

use std::cell::Cell;

use http::header::{self, AsHeaderName};
use http::{HeaderMap, HeaderValue};

use crate::model::Timestamp;

/// The length of the format that senders must use.
const USUAL_LENGTH: usize = "Sun, 06 Nov 1994 08:49:37 GMT".len();
const WEEKDAYS: [&str; 7] = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

/// Takes all three formats, in any letter case, whatever weekday they name.
pub fn parse(text: &[u8]) -> Option<Timestamp> {
    let text = std::str::from_utf8(text).ok().filter(|text| text.len() < 64)?.trim();
    if let Ok(time) = httpdate::parse_http_date(text) {
        return Some(time.into());
    }
    let text = capitalise(text);
    let (weekday, rest) = text.split_at(text.find([',', ' '])?);
    let spell = |day: &'static str| if weekday.len() == 3 { day.split_at(3).0 } else { day };
    WEEKDAYS.into_iter().find(|day| spell(day) == weekday)?;
    let parsed =
        WEEKDAYS.into_iter().find_map(|day| httpdate::parse_http_date(&format!("{}{rest}", spell(day))).ok());
    parsed.map(Timestamp::from)
}

fn capitalise(text: &str) -> String {
    let mut in_word = false;
    let case = |letter: char| {
        let first = !std::mem::replace(&mut in_word, letter.is_ascii_alphabetic());
        if first { letter.to_ascii_uppercase() } else { letter.to_ascii_lowercase() }
    };
    text.chars().map(case).collect::<String>().replace("Gmt", "GMT")
}

pub fn from_headers(headers: &HeaderMap, name: impl AsHeaderName) -> Option<Timestamp> {
    parse(headers.get(name)?.as_bytes())
}

/// The `Date` of a response that has just come. Each thread keeps the last one, which all responses of that second share.
pub fn sent_at(headers: &HeaderMap) -> Option<Timestamp> {
    thread_local! {
        static LAST: Cell<([u8; USUAL_LENGTH], Option<Timestamp>)> = const { Cell::new(([0; USUAL_LENGTH], None)) };
    }
    let text = headers.get(header::DATE)?.as_bytes();
    let Ok(usual) = <[u8; USUAL_LENGTH]>::try_from(text) else { return parse(text) };
    if LAST.get().0 != usual {
        LAST.set((usual, parse(text)));
    }
    LAST.get().1
}

pub fn format(time: Timestamp) -> HeaderValue {
    HeaderValue::try_from(httpdate::fmt_http_date(time.into())).unwrap_or(HeaderValue::from_static("0"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_format_in_any_case_names_the_same_moment() {
        for text in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "SUN, 06 NOV 1994 08:49:37 gmt",
            "Mon, 06 Nov 1994 08:49:37 GMT",
            "sunday, 06-nov-94 08:49:37 GMT",
            "sun nov  6 08:49:37 1994",
        ] {
            assert_eq!(parse(text.as_bytes()), Some(Timestamp::from_millis(784_111_777_000)), "{text}");
        }
    }

    #[test]
    fn other_spellings_are_invalid() {
        for text in ["0", "-1", "", "Sun, 06 Nov 1994 08:49:37 UTC", "Sun, 31 Feb 1994 08:49:37 GMT", "é, ü"]
        {
            assert_eq!(parse(text.as_bytes()), None, "{text}");
        }
    }
}
