//! The fields in which an upstream states a [`Quota`]: `X-RateLimit-*`, and the three forms that the IETF's
//! `RateLimit` draft has had.

use std::time::Duration;

use http::{HeaderMap, HeaderName};
use sfv::{BareItem, Dictionary, Item, List, ListEntry, Parser};

use super::dates;
use crate::model::Timestamp;

/// A reset of more seconds than a year has is a time since the epoch.
const MAX_RELATIVE_SECONDS: f64 = 365.0 * 86_400.0;
/// A time since the epoch that is larger than this is in milliseconds.
const MAX_EPOCH_SECONDS: f64 = 1e11;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota {
    pub limit: Option<u64>,
    pub remaining: u64,
    pub resets_in: Option<Duration>,
}

/// Whether a response has any of these fields. Most have none, and this is cheaper than looking for each.
pub fn may_be_stated(headers: &HeaderMap) -> bool {
    headers
        .keys()
        .map(HeaderName::as_str)
        .any(|name| name.starts_with("x-ratelimit") || name.starts_with("ratelimit"))
}

/// Every quota that a response states. `wall` is the time of its arrival.
pub fn all(headers: &HeaderMap, wall: Timestamp) -> Vec<Quota> {
    let mut quotas = Vec::new();
    for names in [
        ["x-ratelimit-limit", "x-ratelimit-remaining", "x-ratelimit-reset"],
        ["ratelimit-limit", "ratelimit-remaining", "ratelimit-reset"],
    ] {
        quotas.extend(from_separate_fields(headers, names, wall));
    }
    for line in headers.get_all("ratelimit") {
        quotas.extend(from_dictionary(line.as_bytes()));
        quotas.extend(items(line.as_bytes()).filter_map(|item| from_item(&item, headers)));
    }
    quotas
}

fn from_separate_fields(headers: &HeaderMap, names: [&str; 3], wall: Timestamp) -> Option<Quota> {
    let [limit, remaining, reset] = names;
    // The first number is the one in force, as in `100, 100;w=60`.
    let number = |name: &str| {
        let first = headers.get(name)?.to_str().ok()?.split([',', ';']).next()?;
        first.trim().parse::<f64>().ok().filter(|number| number.is_finite())
    };
    Some(Quota {
        remaining: number(remaining)? as u64,
        limit: number(limit).map(|limit| limit as u64),
        resets_in: number(reset).and_then(|reset| time_until(reset, headers, wall)),
    })
}

fn time_until(reset: f64, headers: &HeaderMap, wall: Timestamp) -> Option<Duration> {
    if reset <= MAX_RELATIVE_SECONDS {
        return Duration::try_from_secs_f64(reset).ok();
    }
    let millis = if reset > MAX_EPOCH_SECONDS { reset } else { reset * 1000.0 };
    // The upstream's own clock is the one that its times go by.
    let sent = dates::sent_at(headers).unwrap_or(wall);
    Some(Timestamp::from_millis(millis as u64).since(sent))
}

/// `RateLimit: limit=100, remaining=50, reset=30`
fn from_dictionary(line: &[u8]) -> Option<Quota> {
    let members: Dictionary = Parser::new(line).parse().ok()?;
    let member = |name: &str| match members.get(name)? {
        ListEntry::Item(item) => count(&item.bare_item),
        ListEntry::InnerList(_) => None,
    };
    Some(Quota {
        limit: member("limit"),
        remaining: member("remaining")?,
        resets_in: member("reset").map(Duration::from_secs),
    })
}

/// `RateLimit: "hourly";r=50;t=30`, beside `RateLimit-Policy: "hourly";q=100;w=3600`
fn from_item(item: &Item, headers: &HeaderMap) -> Option<Quota> {
    let parameter = |item: &Item, name: &str| count(item.params.get(name)?);
    let mut policies = headers.get_all("ratelimit-policy").iter().flat_map(|line| items(line.as_bytes()));
    let policy = policies.find(|policy| policy.bare_item == item.bare_item);
    let of_policy = |name| parameter(policy.as_ref()?, name);
    Some(Quota {
        limit: of_policy("q"),
        remaining: parameter(item, "r")?,
        resets_in: parameter(item, "t").or(of_policy("w")).map(Duration::from_secs),
    })
}

fn items(line: &[u8]) -> impl Iterator<Item = Item> + use<> {
    let list: List = Parser::new(line).parse().unwrap_or_default();
    list.into_iter().filter_map(|entry| match entry {
        ListEntry::Item(item) => Some(item),
        ListEntry::InnerList(_) => None,
    })
}

fn count(value: &BareItem) -> Option<u64> {
    u64::try_from(i64::from(value.as_integer()?)).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::header_map;

    fn read(fields: &[(&str, &str)]) -> Vec<Quota> {
        all(&header_map(fields), Timestamp::from_millis(1_800_000_000_000))
    }

    #[test]
    fn every_form_states_the_same_quota() {
        let expected = [Quota { limit: Some(100), remaining: 40, resets_in: Some(Duration::from_secs(30)) }];
        for reset in ["30", "30.0", "1800000030", "1800000030000"] {
            let fields =
                [("x-ratelimit-limit", "100"), ("x-ratelimit-remaining", "40"), ("x-ratelimit-reset", reset)];
            assert_eq!(read(&fields), expected, "{reset}");
        }
        for fields in [
            &[("ratelimit-limit", "100, 100;w=60"), ("ratelimit-remaining", "40"), ("ratelimit-reset", "30")]
                [..],
            &[("ratelimit", "limit=100, remaining=40, reset=30")],
            &[("ratelimit", "\"b\";r=40;t=30"), ("ratelimit-policy", "\"a\";q=5;w=1, \"b\";q=100;w=60")],
        ] {
            assert_eq!(read(fields), expected, "{fields:?}");
        }
    }

    #[test]
    fn a_field_that_is_no_number_states_no_quota() {
        assert_eq!(read(&[("x-ratelimit-remaining", "NaN"), ("ratelimit", "\"a\";r=-1, ?")]), []);
    }
}
