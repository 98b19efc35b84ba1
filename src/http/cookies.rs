//! The cookies of a request or a response, without those in `ignore_cookies`.

use http::{HeaderMap, header};

use super::fields;
use super::name_set::NameSet;

fn name_of(cookie: &[u8]) -> Option<&str> {
    let pair = cookie.split(|&byte| byte == b';').next()?;
    std::str::from_utf8(fields::split_once(pair, b'=')?.0.trim_ascii()).ok()
}

fn counts(cookie: &[u8], ignored: &NameSet) -> bool {
    !name_of(cookie).is_some_and(|name| ignored.contains(name))
}

/// The `name=value` pairs that a request sends.
pub fn sent<'a>(headers: &'a HeaderMap, ignored: &'a NameSet) -> impl Iterator<Item = &'a [u8]> {
    let pairs = headers
        .get_all(header::COOKIE)
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    pairs.map(<[u8]>::trim_ascii).filter(|pair| !pair.is_empty() && counts(pair, ignored))
}

pub fn are_set(headers: &HeaderMap, ignored: &NameSet) -> bool {
    headers.get_all(header::SET_COOKIE).iter().any(|line| counts(line.as_bytes(), ignored))
}

/// The names of the cookies that a response sets.
pub fn names_set<'a>(headers: &'a HeaderMap, ignored: &NameSet) -> Vec<&'a str> {
    let lines = headers.get_all(header::SET_COOKIE).iter().map(|line| line.as_bytes());
    lines.filter(|line| counts(line, ignored)).filter_map(name_of).collect()
}
