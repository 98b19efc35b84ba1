//! Properties of the header parsers.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use http::HeaderMap;

use super::choices::{Choices, header_map};
use crate::http::directives::Directives;
use crate::http::ranges::Selection;
use crate::http::{dates, ranges};
use crate::model::{NoCacheReason, Timestamp};
use crate::policy::Upstream;
use crate::rules::key::vary;

static UPSTREAM: LazyLock<Arc<Upstream>> = LazyLock::new(|| super::upstream(""));

pub fn directives(choices: &mut Choices<'_>) {
    let words = [
        "max-age",
        "max-stale",
        "private",
        "no-cache",
        "=",
        ",",
        " ",
        "\"",
        "\\",
        ";",
        "1",
        "9999999999",
        "é",
    ];
    let noise = choices.bytes(12, &words);
    let read = |name, line: &[u8]| {
        let headers = header_map(&[(name, line)]);
        (Directives::from_headers(&headers), UPSTREAM.policy.request_cache_control(&headers))
    };
    for name in ["cache-control", "cdn-cache-control"] {
        assert!(read(name, &noise).0.max_age <= Some(Duration::from_secs(1 << 31)));
    }
    assert_eq!(read("cache-control", &noise), read("cache-control", &noise.to_ascii_uppercase()));

    let (response, request) = read("cache-control", &[&noise, &b", private, no-store"[..]].concat());
    assert!(
        response.private && response.no_store && request.no_store,
        "{} hides what follows",
        noise.escape_ascii()
    );

    let seconds = choices.number();
    let quote = choices.pick(&["", "\""]);
    let line =
        format!(r#"x="a\", max-age=7", {}={quote}{seconds}{quote}, max-age=8"#, choices.any_case("max-age"));
    assert_eq!(
        read("cache-control", line.as_bytes()).0.max_age,
        Some(Duration::from_secs(seconds.min(1 << 31)))
    );
}

pub fn dates(choices: &mut Choices<'_>) {
    // A year of two digits is read as one from 1970 to 2069.
    let moment = Timestamp::from_millis(choices.number() % 3_155_760_000 * 1000);
    let usual = dates::format(moment);
    let parts: Vec<&str> = usual.to_str().expect("a date in ASCII").split(' ').collect();
    let [_, day, month, year, time, _] = parts[..] else { panic!("{usual:?} is no IMF-fixdate") };
    let weekday = choices.pick(&["Sunday", "Wednesday", "Friday"]);
    let spellings = [
        format!("{weekday:.3}, {day} {month} {year} {time} GMT"),
        format!("{weekday}, {day}-{month}-{} {time} GMT", year.split_at(2).1),
        format!("{weekday:.3} {month} {:>2} {time} {year}", day.trim_start_matches('0')),
    ];
    let mut text = spellings[choices.below(3)].clone().into_bytes();
    for spelling in spellings {
        let spelling = choices.any_case(&spelling);
        assert_eq!(dates::parse(spelling.as_bytes()), Some(moment), "{spelling}");
    }

    let at = choices.below(text.len());
    text.splice(at..at + choices.below(2), choices.bytes(2, &["0", "3", "9", " ", ",", "-", "é"]));
    if let Some(read) = dates::parse(&text) {
        assert_eq!(dates::parse(dates::format(read).as_bytes()), Some(read));
    }
}

pub fn vary(choices: &mut Choices<'_>) {
    let variant = |request: &HeaderMap, line: &[u8]| {
        vary::variant_of(&UPSTREAM.policy, request, &header_map(&[("vary", line)]), &Default::default())
    };
    let mut request = || {
        let values =
            [(); 2].map(|()| choices.flip().then(|| choices.several(2, |it| it.pick(&["1", "x-b", "11"]))));
        let mut lines = Vec::new();
        for (name, members) in ["x-a", "x-b"].into_iter().zip(&values) {
            let line = members.as_ref().map(|members| members.join(choices.pick(&[",", " , ", "\n"])));
            lines.extend(line.iter().flat_map(|line| line.split('\n')).map(|line| (name, line.to_owned())));
        }
        (values, header_map(&lines.iter().map(|(name, line)| (*name, line.as_bytes())).collect::<Vec<_>>()))
    };
    let (our_values, ours) = request();
    let (their_values, theirs) = request();
    let is_same =
        variant(&ours, b"x-a, x-b") == variant(&theirs, choices.any_case("x-b,x-a, x-b").as_bytes());
    assert_eq!(is_same, our_values == their_values, "{ours:?} and {theirs:?}");

    let value = choices.bytes(8, &["en", ",", ";q=", "0.5", "NaN", "-1", "\"", " "]);
    let request = header_map(&[("accept-language", &value), ("cookie", &value)]);
    let noise = choices.bytes(8, &["accept-language", "cookie", ",", " ", "\"", "\\"]);
    assert_eq!(variant(&request, &noise), variant(&request, &noise.to_ascii_uppercase()));
    assert_eq!(variant(&request, &[&noise, &b", *"[..]].concat()), Err(NoCacheReason::VaryStar));
}

pub fn ranges(choices: &mut Choices<'_>) {
    let length = choices.number().max(1);
    let [first, last] =
        [(); 2].map(|()| choices.flip().then(|| u128::from(choices.number()) << choices.below(2)));
    let whole = u128::from(length);
    let part = |start: u128, end: u128| match start < end {
        true => Selection::Part(start as u64..end as u64),
        false => Selection::Unsatisfiable,
    };
    let expected = match (first, last) {
        (None, None) => Selection::Whole,
        (None, Some(suffix)) => part(whole - suffix.min(whole), whole),
        (Some(first), None) => part(first, whole),
        (Some(first), Some(last)) if last < first => Selection::Whole,
        (Some(first), Some(last)) => part(first, whole.min(last + 1)),
    };
    let spell = |end: Option<u128>| end.map(|end| end.to_string()).unwrap_or_default();
    let header = format!("{}={}-{}", choices.any_case("bytes"), spell(first), spell(last));
    // Two numbers past 64 bits cannot be told apart, and a server may refuse an invalid range or ignore it.
    if first.min(last) < Some(u64::MAX.into()) {
        assert_eq!(ranges::select(header.as_bytes(), length), expected, "{header} of {length}");
    }

    let noise = choices.bytes(6, &["-", "0", "7", "99999999999999999999", ",", " ", "\"", "="]);
    if let Selection::Part(part) = ranges::select(&[b"bytes=", &noise[..]].concat(), length) {
        assert!(part.start < part.end && part.end <= length);
    }
}
