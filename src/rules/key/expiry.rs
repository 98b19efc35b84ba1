//! Credentials that state their own end: JWTs and presigned URLs.
//!
//! Nothing here is verified, so an end can only keep its own request away from the cache. [`expired`] gives the
//! request as it is without those credentials, and it may then have only the entries that this one could have.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD_INDIFFERENT;
use http::{HeaderMap, header};
use time::format_description::well_known::Iso8601;
use time::{Date, OffsetDateTime, PrimitiveDateTime};

use super::cache_key::RequestView;
use super::vary::VaryMatcher;
use super::{query, secrets};
use crate::http::fields;
use crate::model::{Entry, Timestamp};
use crate::policy::Sharing;

const REMEMBERED_ENDS: usize = 1024;

/// Random in each process, so that nobody can make up a token whose digest is another's.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// A digest of a JWT's claims, and the end that they state.
type KnownEnd = Cell<Option<(u64, Option<f64>)>>;

thread_local! {
    /// The ends of recent JWTs, so that a hit does not decode its token.
    static KNOWN_ENDS: Box<[KnownEnd]> = vec![Cell::new(None); REMEMBERED_ENDS].into();
}

/// A request without its expired credentials.
pub struct Expired<'a> {
    request: RequestView<'a>,
    target: String,
    headers: HeaderMap,
    /// An expired credential is in the request's form body, which cannot be taken out of its cache key.
    stays_in_key: bool,
}

impl Expired<'_> {
    /// Whether the entry would answer the request if it had never had these credentials.
    pub fn may_have(&self, entry: &Entry) -> bool {
        let without = RequestView { target: &self.target, headers: &self.headers, ..self.request };
        !self.stays_in_key
            && without.key() == entry.key
            && VaryMatcher::new(without.policy, without.headers).fits(entry)
    }
}

/// `None` unless a credential of the request has expired. The clock is read only if one states an end.
pub fn expired(request: RequestView<'_>, wall: impl Fn() -> Timestamp) -> Option<Expired<'_>> {
    let is_past = |end: Option<f64>| end.is_some_and(|seconds| seconds * 1000.0 <= wall().millis() as f64);
    let in_header =
        request.headers.get_all(header::AUTHORIZATION).iter().any(|it| is_past(bearer_end(it.as_bytes())));
    let in_url = secrets::in_target(request.policy, request.target).next().is_some()
        && query::pairs(query::split(request.target).1).any(|pair| is_past(parameter_end(&request, pair)));
    let in_form = query::pairs(request.form_secrets()).any(|pair| {
        secrets::is_secret(request.policy, pair) && is_past(jwt_end(query::value(pair).as_bytes()))
    });
    if request.policy.offline || !(in_header || in_url || in_form) {
        return None;
    }
    let mut expired = Expired {
        request,
        target: request.target.to_owned(),
        headers: request.headers.clone(),
        stays_in_key: in_form && request.policy.sharing != Sharing::Everyone,
    };
    if in_header {
        expired.headers.remove(header::AUTHORIZATION);
    }
    if in_url {
        let (path, parameters) = query::split(request.target);
        let kept: Vec<&str> =
            query::pairs(parameters).filter(|it| !secrets::is_secret(request.policy, it)).collect();
        expired.target = if kept.is_empty() { path.to_owned() } else { format!("{path}?{}", kept.join("&")) };
    }
    Some(expired)
}

/// All ends are in seconds since 1970.
fn bearer_end(authorization: &[u8]) -> Option<f64> {
    let (scheme, token) = fields::split_once(authorization, b' ')?;
    if scheme.eq_ignore_ascii_case(b"bearer") { jwt_end(token.trim_ascii()) } else { None }
}

fn jwt_end(token: &[u8]) -> Option<f64> {
    let (_header, rest) = fields::split_once(token, b'.')?;
    let (claims, _signature) = fields::split_once(rest, b'.')?;
    let digest = HASHER.hash_one(claims);
    KNOWN_ENDS.with(|slots| {
        let slot = slots.get(digest as usize % REMEMBERED_ENDS)?;
        if let Some((known, end)) = slot.get()
            && known == digest
        {
            return end;
        }
        let end = stated_end(claims);
        slot.set(Some((digest, end)));
        end
    })
}

fn stated_end(encoded_claims: &[u8]) -> Option<f64> {
    #[derive(serde::Deserialize)]
    struct Claims {
        exp: f64,
    }
    let claims = URL_SAFE_NO_PAD_INDIFFERENT.decode(encoded_claims).ok()?;
    Some(serde_json::from_slice::<Claims>(&claims).ok()?.exp)
}

/// The end that one parameter of a signed URL states.
fn parameter_end(request: &RequestView<'_>, pair: &str) -> Option<f64> {
    let value = query::value(pair);
    let seconds = || Some(fields::number(value.as_bytes())? as f64);
    let signed_at = |name: &str| {
        let mut pairs = query::pairs(query::split(request.target).1);
        iso_8601(&query::value(pairs.find(|pair| query::name(pair).eq_ignore_ascii_case(name))?))
    };
    match query::name(pair).to_ascii_lowercase().as_str() {
        "x-amz-expires" => Some(signed_at("x-amz-date")? + seconds()?),
        "x-goog-expires" => Some(signed_at("x-goog-date")? + seconds()?),
        "expires" => seconds(),
        // Azure Storage writes a date, and Service Bus a number.
        "se" => seconds().or_else(|| iso_8601(&value)),
        // A bearer token may also be sent as a parameter (RFC 6750, 2.3).
        _ if secrets::is_secret(request.policy, pair) => jwt_end(value.as_bytes()),
        _ => None,
    }
}

/// A date, with or without a time and a zone. The defaults are midnight and UTC.
fn iso_8601(text: &str) -> Option<f64> {
    let moment = if let Ok(moment) = OffsetDateTime::parse(text, &Iso8601::DEFAULT) {
        moment
    } else if text.contains('T') {
        PrimitiveDateTime::parse(text, &Iso8601::DEFAULT).ok()?.assume_utc()
    } else {
        Date::parse(text, &Iso8601::DEFAULT).ok()?.midnight().assume_utc()
    };
    Some(moment.unix_timestamp() as f64)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Policy;

    /// 2024-01-02T00:00:00Z
    const END: u64 = 1_704_153_600_000;

    fn has_expired(target: &str, authorization: &str, at: u64) -> bool {
        let policy = Policy::from_toml("");
        let headers = crate::http::header_map(&[("authorization", authorization)]);
        let request = RequestView {
            policy: &policy,
            method: &http::Method::GET,
            target,
            headers: &headers,
            body: &[],
            parsed: None,
        };
        expired(request, || Timestamp::from_millis(at)).is_some()
    }

    #[test]
    fn every_form_names_the_same_end() {
        let token =
            format!("e30.{}.c2ln", URL_SAFE_NO_PAD_INDIFFERENT.encode(r#"{"sub":"a","exp":1704153600.0}"#));
        for (target, authorization) in [
            ("/", &*format!("bearer  {token}")),
            (&format!("/?access_token={token}"), ""),
            ("/?X-Amz-Expires=3600&X-Amz-Date=20240101T230000Z&X-Amz-Signature=s", ""),
            ("/?x-goog-date=20240101T235900Z&x-goog-expires=60&x-goog-signature=s", ""),
            ("/?Expires=1704153600&Signature=s", ""),
            ("/?se=2024-01-02T00%3A00%3A00.0000000Z&sig=s", ""),
            ("/?se=2024-01-02T01:00%2B01:00&sig=s", ""),
            ("/?se=2024-01-02&sig=s", ""),
            ("/?se=2024-01-02T00:00:00&sig=s", ""),
        ] {
            assert!(!has_expired(target, authorization, END - 1), "{target}");
            assert!(has_expired(target, authorization, END), "{target}");
        }
    }

    #[test]
    fn what_only_looks_like_an_end_is_none() {
        for (target, authorization) in [
            ("/?expires=1&se=2", ""),
            ("/?sig=s&se=soon", ""),
            ("/", "Bearer a.e30.c"),
            ("/", "Bearer a.!.c"),
        ] {
            assert!(!has_expired(target, authorization, END), "{target} {authorization}");
        }
    }
}
