//! Which query and form parameters hold secrets, and how their values are masked.
//!
//! A credential parameter is one in `credential_params`. It says who the caller is, so it decides sharing. The
//! built-in secret names, such as `apikey` and `X-Amz-Signature`, may mean anything to an API. They decide no
//! sharing, but stay in the cache key. The values of both kinds are never shown or stored.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::query;
use crate::policy::Policy;

/// Whether `name` is on the built-in list. Letter case, `-` and `_` do not count.
pub fn is_secret_name(name: &str) -> bool {
    let letters = name.bytes().filter(|byte| !matches!(byte, b'-' | b'_'));
    let name: SmallVec<[u8; 32]> = letters.map(|byte| byte.to_ascii_lowercase()).collect();
    if let Some(rest) = name.strip_prefix(b"xamz").or_else(|| name.strip_prefix(b"xgoog")) {
        return matches!(rest, b"signature" | b"credential" | b"securitytoken");
    }
    matches!(
        name.as_slice(),
        b"key"
            | b"apikey"
            | b"appid"
            | b"appkey"
            | b"auth"
            | b"jwt"
            | b"secret"
            | b"clientsecret"
            | b"password"
            | b"sig"
            | b"signature"
            | b"subscriptionkey"
    )
}

/// Whether `pair`, a `name=value` as it was sent, is in `credential_params`.
pub fn is_credential(policy: &Policy, pair: &str) -> bool {
    is_credential_name(policy, query::name(pair))
}

fn is_credential_name(policy: &Policy, mut name: Cow<'_, str>) -> bool {
    if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        name.to_mut().make_ascii_lowercase();
    }
    policy.credential_params.contains(&name)
}

/// Whether `pair` is a secret of either kind.
pub fn is_secret(policy: &Policy, pair: &str) -> bool {
    let name = query::name(pair);
    is_secret_name(&name) || is_credential_name(policy, name)
}

/// Whether `pair` is a secret that is no credential.
pub fn is_other_secret(policy: &Policy, pair: &str) -> bool {
    let name = query::name(pair);
    is_secret_name(&name) && !is_credential_name(policy, name)
}

fn has_secret_name(pair: &str) -> bool {
    is_secret_name(&query::name(pair))
}

/// The credentials among the parameters of a query or a form.
pub fn credentials<'a>(policy: &'a Policy, parameters: &'a str) -> impl Iterator<Item = &'a str> {
    // Most requests have no parameters, and this is asked several times for each.
    let mut pairs = (!parameters.is_empty()).then(|| query::pairs(parameters));
    std::iter::from_fn(move || pairs.as_mut()?.find(|pair| is_credential(policy, pair)))
}

/// The secrets of either kind in the query of `target`.
pub fn in_target<'a>(policy: &'a Policy, target: &'a str) -> impl Iterator<Item = &'a str> {
    query::pairs(query::split(target).1).filter(|pair| is_secret(policy, pair))
}

/// `target` with the value of every secret masked.
pub fn mask<'a>(policy: &Policy, target: &'a str) -> Cow<'a, str> {
    mask_where(target, |pair| is_secret(policy, pair))
}

/// `url` with the values of the built-in names masked. This needs no policy, and changes nothing the second time.
pub fn mask_built_in(url: &str) -> Cow<'_, str> {
    mask_where(url, has_secret_name)
}

fn mask_where(target: &str, is_secret: impl Fn(&str) -> bool) -> Cow<'_, str> {
    let (path, parameters) = query::split(target);
    if !query::pairs(parameters).any(|pair| secret_value_start(pair, &is_secret).is_some()) {
        return target.into();
    }
    let mask = |pair: &str| match secret_value_start(pair, &is_secret) {
        Some(start) => [pair.split_at(start).0, query::MASK].concat(),
        None => pair.to_owned(),
    };
    let pairs: Vec<String> = parameters.split('&').map(mask).collect();
    format!("{path}?{}", pairs.join("&")).into()
}

/// Where a secret's value begins in `pair`, if it has one. Some servers also split parameters at semicolons.
fn secret_value_start(pair: &str, is_secret: impl Fn(&str) -> bool) -> Option<usize> {
    let mut offset = 0;
    // An array, for the same reason as in `query::pairs`.
    for part in pair.split_inclusive([';']) {
        let (name, value) = query::split_pair(part);
        if !value.is_empty() && is_secret(part) {
            return Some(offset + name.len() + 1);
        }
        offset += part.len();
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_known_in_any_spelling() {
        for name in
            ["key", "API-Key", "app_id", "X-Amz-Security-Token", "x_goog_credential", "Subscription-Key"]
        {
            assert!(is_secret_name(name), "{name}");
        }
        for name in ["keys", "monkey", "credential", "x-amz-date", "x-amz-key", ""] {
            assert!(!is_secret_name(name), "{name}");
        }
    }

    #[test]
    fn a_whole_value_is_masked_and_nothing_else() {
        for (target, expected) in [
            ("/a?q=1&%61pikey=x?y>z&&token=t", "/a?q=1&%61pikey=***&&token=***"),
            ("/a?q=1;sig=x;y&b=2", "/a?q=1;sig=***&b=2"),
            ("/a?auth&key=&q=key=1", "/a?auth&key=&q=key=1"),
            ("/key=1", "/key=1"),
        ] {
            assert_eq!(mask(&Policy::from_toml(""), target), expected);
        }
    }
}
