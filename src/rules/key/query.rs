//! Parameters of a query or a form: how they are read, and which enter the key.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use super::secrets;
use crate::policy::{Policy, Sharing};
use crate::rules::graphql;

/// The text that replaces a secret.
pub const MASK: &str = "***";

pub fn split(target: &str) -> (&str, &str) {
    let Some(at) = memchr::memchr(b'?', target.as_bytes()) else { return (target, "") };
    let (path, query) = target.split_at(at);
    (path, query.split_at(1).1)
}

/// Each `name=value`, as it was sent.
pub fn pairs(parameters: &str) -> impl Iterator<Item = &str> {
    // On short text, an array of one character is a quicker pattern than the character.
    parameters.split(['&']).filter(|pair| !pair.is_empty())
}

/// The name and the value of a pair, as they were sent.
pub fn split_pair(pair: &str) -> (&str, &str) {
    // An array, for the same reason as in `pairs`.
    pair.split_once(['=']).unwrap_or((pair, ""))
}

pub fn name(pair: &str) -> Cow<'_, str> {
    decode(split_pair(pair).0)
}

pub fn value(pair: &str) -> Cow<'_, str> {
    decode(split_pair(pair).1)
}

/// Undoes the escapes, and loses nothing that is not UTF-8.
pub fn bytes(text: &str) -> Vec<u8> {
    percent_decode_str(&text.replace('+', " ")).collect()
}

fn decode(text: &str) -> Cow<'_, str> {
    if !text.contains(['%', '+']) {
        return text.into();
    }
    if text.contains('+') {
        percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned().into()
    } else {
        percent_decode_str(text).decode_utf8_lossy()
    }
}

/// The target as it enters the key. No query rule can drop a credential; only `everyone` does.
pub fn keyed<'a>(policy: &Policy, target: &'a str) -> Cow<'a, str> {
    let keeps_credentials = policy.sharing != Sharing::Everyone;
    if keeps_credentials && !has_rules(policy) {
        target.into()
    } else {
        select(policy, target, keeps_credentials)
    }
}

/// The target without its credentials. Other secrets are not masked yet.
pub fn public<'a>(policy: &Policy, target: &'a str) -> Cow<'a, str> {
    select(policy, target, false)
}

/// The target as it was sent, with its secrets masked.
pub fn shown<'a>(policy: &Policy, target: &'a str) -> Cow<'a, str> {
    secrets::mask(policy, target)
}

fn has_rules(policy: &Policy) -> bool {
    policy.query_only.is_some()
        || policy.query_ignore.is_some()
        || policy.query_sort
        || !policy.query_round.is_empty()
}

fn select<'a>(policy: &Policy, target: &'a str, keeps_credentials: bool) -> Cow<'a, str> {
    let (path, query) = split(target);
    if query.is_empty() {
        return path.into();
    }
    let is_persisted_query = policy.graphql && !pairs(query).any(|pair| name(pair) == "query");
    let counts = |pair: &&str| {
        if secrets::is_credential(policy, pair) {
            return keeps_credentials;
        }
        let name = name(pair);
        if secrets::is_secret_name(&name)
            && !policy.query_ignore.as_ref().is_some_and(|it| it.names_exactly(&name))
        {
            return true;
        }
        let is_listed = policy.query_only.as_ref().is_none_or(|only| only.contains(&name));
        let wanted = (is_listed || (is_persisted_query && graphql::may_name_document(&name)))
            && !policy.query_ignore.as_ref().is_some_and(|ignored| ignored.contains(&name));
        // Some servers also split at semicolons, so an ignored parameter could carry one that counts.
        wanted || pair.contains(';') || policy.pages.as_ref().is_some_and(|pages| pages.param == name)
    };
    let rounded = |pair: &'a str| super::rounding::pair(policy, pair).map_or(pair.into(), Cow::Owned);
    let mut kept: Vec<Cow<'_, str>> = pairs(query).filter(counts).map(rounded).collect();
    if policy.query_sort {
        kept.sort_by_cached_key(|pair| name(pair).into_owned());
    }
    if kept.is_empty() { path.into() } else { format!("{path}?{}", kept.join("&")).into() }
}

/// `text` with each parameter of each URL in it replaced by what `replace` makes of it, if anything.
pub fn replace_pairs(text: &str, mut replace: impl FnMut(&str) -> Option<String>) -> String {
    let mut result = String::with_capacity(text.len());
    for part in text.split_inclusive(['?', '&', '#', '>']) {
        let pair = part.trim_end_matches(['?', '&', '#', '>']);
        let replacement = if result.ends_with(['?', '&']) { replace(pair) } else { None };
        match replacement {
            Some(replacement) => result.extend([&replacement, part.split_at(pair.len()).1]),
            None => result.push_str(part),
        }
    }
    result
}

pub fn masked(pair: &str) -> String {
    format!("{}={MASK}", split_pair(pair).0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_holds_the_parameters_that_the_rules_name() {
        for (config, target, expected) in [
            ("", "/a?b=1&&a=2", "/a?b=1&&a=2"),
            ("query_sort = true", "/a?b=2&a=1&b=1", "/a?a=1&b=2&b=1"),
            ("query_ignore = 'utm_*'", "/a?utm%5Fsource=x", "/a"),
            ("query_ignore = 'utm_*'", "/a?utm_source=x;q=evil", "/a?utm_source=x;q=evil"),
            ("query_only = 'q'", "/a?x=1&q=2&API_KEY=3", "/a?q=2&API_KEY=3"),
            ("sharing = 'everyone'", "/a?token=1&q=2&appid=3", "/a?q=2&appid=3"),
            ("query_only = 'q'", "/a?x=1&q=2&apiKey=3", "/a?q=2&apiKey=3"),
            ("query_ignore = 'X-Amz-*'", "/a?X-Amz-Date=1&X-Amz-Signature=2", "/a?X-Amz-Signature=2"),
            (
                "graphql = true\nquery_only = 'variables'",
                "/?extensions=1&doc_id=2&x=3",
                "/?extensions=1&doc_id=2",
            ),
            ("graphql = true\nquery_only = 'query'", "/?query=1&extensions=2", "/?query=1"),
            ("query_ignore = 'sig'", "/a?sig=1&key=2", "/a?key=2"),
        ] {
            assert_eq!(keyed(&Policy::from_toml(config), target), expected, "{config}");
        }
    }

    #[test]
    fn what_is_shown_holds_no_secret() {
        let policy = Policy::from_toml("credential_params = 'sig'");
        assert_eq!(public(&policy, "/a?%74oken=1&q=2&sig=3"), "/a?q=2");
    }
}
