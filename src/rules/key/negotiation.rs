//! Content negotiation by an origin that sends no `Vary`.
//!
//! An origin that states no lifetime has no reason to say what its responses vary on. So a response whose lifetime
//! comes from the config is stored with the [`Negotiation`] of its request, and answers only requests that agree.

use std::time::Duration;

use http::{HeaderMap, HeaderName, header};

use super::cache_key::KeyHasher;
use crate::http::directives::Directives;
use crate::http::fields;
use crate::model::{Entry, Freshness, Negotiation, Preference};
use crate::policy::{Policy, Sharing};

/// What to store with a response. `declared` are the names in its `Vary`, which are compared as RFC 9111 says.
pub fn for_response(
    policy: &Policy,
    request: &HeaderMap,
    response: &HeaderMap,
    freshness: &Freshness,
    declared: &[HeaderName],
) -> Negotiation {
    if !may_be_reused_by_config(policy, response, freshness) {
        return Negotiation::default();
    }
    let stored = |name: &HeaderName| {
        let is_ignored = declared.contains(name) || policy.never_negotiated.contains(name.as_str());
        if is_ignored { Preference::IGNORED } else { preference(request, name) }
    };
    let allows_any_origin = response.get(header::ACCESS_CONTROL_ALLOW_ORIGIN).is_some_and(|it| it == "*");
    Negotiation {
        accept: stored(&header::ACCEPT),
        language: stored(&header::ACCEPT_LANGUAGE),
        origin: if allows_any_origin { Preference::IGNORED } else { stored(&header::ORIGIN) },
    }
}

/// Whether only the config lets the response be reused without a revalidation, now or after a reload.
fn may_be_reused_by_config(policy: &Policy, response: &HeaderMap, freshness: &Freshness) -> bool {
    if freshness.ttl_from_config {
        // Under `origin`, a reload that adds a lifetime removes the entry.
        return policy.lifetimes.has_any() || policy.sharing != Sharing::Origin || policy.sharing_is_stated;
    }
    if !policy.lifetimes.has_any() {
        return false;
    }
    let directives = Directives::from_headers(response);
    let is_never_fresh =
        directives.no_cache || directives.s_maxage.or(directives.max_age) == Some(Duration::ZERO);
    is_never_fresh && directives.stale_while_revalidate.is_none()
}

/// The request's preferences, for the headers that `sample` compares.
pub fn of_request(sample: Negotiation, request: &HeaderMap) -> Negotiation {
    let own = |sample, name: &HeaderName| match sample {
        Preference::IGNORED => Preference::IGNORED,
        _ => preference(request, name),
    };
    Negotiation {
        accept: own(sample.accept, &header::ACCEPT),
        language: own(sample.language, &header::ACCEPT_LANGUAGE),
        origin: own(sample.origin, &header::ORIGIN),
    }
}

/// Whether `entry`, which was stored with `stored`, answers `request`.
pub fn fits(stored: Negotiation, entry: &Entry, request: &HeaderMap) -> bool {
    let own = of_request(stored, request);
    own.origin == stored.origin
        && (own.accept == stored.accept
            || (stored.accept == Preference::NONE && has_first_type(entry, request)))
        && (own.language == stored.language
            || (stored.language == Preference::NONE && has_first_language(entry, request)))
}

/// Order counts, since many servers take the first of equal weights.
fn preference(request: &HeaderMap, name: &HeaderName) -> Preference {
    let anything: &[u8] = if name == header::ACCEPT { b"*/*" } else { b"*" };
    if fields::members(request, name).all(|member| member == anything && name != header::ORIGIN) {
        return Preference::NONE;
    }
    let mut values = KeyHasher::default();
    for member in fields::members(request, name) {
        for part in fields::split(member, b';') {
            if name == header::ACCEPT_LANGUAGE {
                values.add(&part.to_ascii_lowercase());
            } else {
                values.add(part);
            }
        }
        values.add(b"");
    }
    // The two lowest values are the constants.
    Preference((u128::from_le_bytes(values.short_digest()) as u64).max(2))
}

/// The member with the highest weight, and of several the first.
fn first_choice(request: &HeaderMap, name: HeaderName) -> Option<&[u8]> {
    let acceptable = fields::members(request, name).filter(|member| fields::weighted(member).1 > 0);
    acceptable.min_by_key(|member| std::cmp::Reverse(fields::weighted(member).1))
}

fn has_first_language(entry: &Entry, request: &HeaderMap) -> bool {
    match (entry.headers.get(&header::CONTENT_LANGUAGE), first_choice(request, header::ACCEPT_LANGUAGE)) {
        (Some(language), Some(choice)) => fields::weighted(choice).0.eq_ignore_ascii_case(&language),
        _ => false,
    }
}

fn has_first_type(entry: &Entry, request: &HeaderMap) -> bool {
    match (entry.headers.get(&header::CONTENT_TYPE), first_choice(request, header::ACCEPT)) {
        (Some(content_type), Some(choice)) => is_same_type(choice, &content_type),
        _ => false,
    }
}

/// Whether a member of `Accept` names this very type, with the same parameters. It may leave out the charset.
fn is_same_type(choice: &[u8], content_type: &[u8]) -> bool {
    let parameters = |text| fields::split(text, b';').skip(1).map(fields::parameter);
    let is_charset = |name: &[u8]| name.eq_ignore_ascii_case(b"charset");
    let is_among = |text, (name, value): (&[u8], Option<&[u8]>)| {
        parameters(text).any(|(other_name, other_value)| {
            let value = value.unwrap_or_default();
            let other_value = other_value.unwrap_or_default();
            name.eq_ignore_ascii_case(other_name)
                && (value == other_value || (is_charset(name) && value.eq_ignore_ascii_case(other_value)))
        })
    };
    fields::weighted(choice).0.eq_ignore_ascii_case(fields::weighted(content_type).0)
        && parameters(choice).all(|it| it.0.eq_ignore_ascii_case(b"q") || is_among(content_type, it))
        && parameters(content_type).all(|it| is_charset(it.0) || is_among(choice, it))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_type_is_the_first_choice_only_with_its_parameters() {
        for (accept, content_type, expected) in [
            ("application/json, text/plain, */*", "Application/JSON; charset=utf-8", true),
            ("text/html;q=0.5, application/json;q=0.9", "application/json", true),
            ("a/b;v=\"2\";charset=UTF-8", "a/b; charset=utf-8; v=2", true),
            ("text/html, application/json", "application/json", false),
            ("a/b;v=2", "a/b", false),
            ("a/b;v=2", "a/b;v=1", false),
            ("a/b", "a/b;v=1", false),
            ("a/b;q=0", "a/b", false),
            ("a/*", "a/b", false),
        ] {
            let request = crate::http::header_map(&[("accept", accept)]);
            let choice = first_choice(&request, header::ACCEPT);
            assert_eq!(
                choice.is_some_and(|it| is_same_type(it, content_type.as_bytes())),
                expected,
                "{accept}"
            );
        }
    }
}
