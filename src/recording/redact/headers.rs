//! Which headers are written, and where in them the secrets stand.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header;

use super::{Redactor, Span, parameters};
use crate::policy::Policy;
use crate::recording::capture::{RawRequest, RawResponse};
use crate::recording::model::Headers;
use crate::rules::key::body::is_secret_field;

/// The credentials and the `key_headers`. Those that the config sets are left out, since `replay` runs without them.
pub fn matched_on(request: &RawRequest) -> Headers {
    let policy = &request.policy;
    let mut matched = Vec::new();
    for (name, value) in
        request.headers.0.iter().filter(|(name, _)| !request.upstream.headers.contains_key(name))
    {
        if name == header::COOKIE {
            let mut cookies: Vec<&str> =
                value.split(';').map(str::trim).filter(|it| !it.is_empty()).collect();
            cookies.retain(|cookie| !policy.ignore_cookies.contains(cookie_name(cookie)));
            cookies.sort_by_key(|cookie| cookie_name(cookie));
            if !cookies.is_empty() {
                matched.push((name.clone(), cookies.join("; ")));
            }
        } else if policy.credential_headers.contains(name.as_str()) || policy.key_headers.contains(name) {
            matched.push((name.clone(), value.clone()));
        }
    }
    Headers(matched)
}

/// A response's headers without `Date`, which the server sets anew, and with cookies that will not have expired.
pub fn replayed(response: &RawResponse) -> Headers {
    let mut kept = Vec::new();
    for (name, value) in &response.headers.0 {
        if name == header::SET_COOKIE {
            let attributes: Vec<&str> = value.split(';').filter(|it| !is_future_expiry(it)).collect();
            kept.push((name.clone(), attributes.join(";")));
        } else if name != header::DATE {
            kept.push((name.clone(), value.clone()));
        }
    }
    Headers(kept)
}

fn cookie_name(cookie: &str) -> &str {
    cookie.split_once('=').map_or("", |(name, _)| name.trim())
}

/// An `Expires` in the past deletes a cookie, and must stay.
fn is_future_expiry(attribute: &str) -> bool {
    let Some((name, date)) = attribute.split_once('=') else { return false };
    // Cookies often have dashes where an HTTP date has spaces.
    let expiry = httpdate::parse_http_date(date.trim())
        .or_else(|_| httpdate::parse_http_date(&date.trim().replace('-', " ")));
    name.trim().eq_ignore_ascii_case("expires")
        && expiry.is_ok_and(|expiry| expiry > std::time::SystemTime::now())
}

fn is_secret_header(policy: &Policy, name: &str) -> bool {
    policy.credential_headers.contains(name)
        || is_secret_field(name.strip_prefix("x-").unwrap_or(name))
        || parameters::is_secret(policy, name)
}

/// Splits `Bearer abc`. A value that does not begin with a short word has no scheme.
fn split_scheme(value: &str) -> (&str, &str) {
    const MAX_SCHEME: usize = 20;
    match value.split_once(' ') {
        Some((scheme, rest)) if scheme.len() <= MAX_SCHEME => (scheme, rest.trim_start()),
        _ => ("", value),
    }
}

impl Redactor<'_> {
    pub(super) fn header_spans(&self, name: &str, value: &str) -> Vec<Span> {
        let mut spans = Vec::new();
        if name == "cookie" || name == "set-cookie" {
            let count = if name == "cookie" { usize::MAX } else { 1 };
            let mut end = 0;
            for cookie in value.split(';').take(count) {
                let content = cookie.split_once('=').map_or(cookie, |(_, content)| content).trim_start();
                end += cookie.len();
                let secret = content.trim_end().trim_matches('"');
                if !secret.is_empty() {
                    spans.push(Span::new(end - content.len()..end, secret.as_bytes()));
                }
                end += 1;
            }
        } else if is_secret_header(self.policy, name) {
            let (scheme, credential) = split_scheme(value);
            let secret = if name == "authorization" || scheme == "Bearer" { credential } else { value };
            if !secret.is_empty() {
                spans.push(Span::new(value.len() - secret.len()..value.len(), secret.as_bytes()));
            }
        } else {
            parameters::in_urls(self.policy, value.as_bytes(), &mut spans);
        }
        self.known.find(value.as_bytes(), &mut spans);
        spans
    }
}

/// The parts of a credential that an upstream may repeat on their own: the password of `Basic`, or its user where that
/// is the key, what follows any other scheme, and the values of a credential such as `OAuth oauth_token="abc"`.
pub fn inner_secrets(policy: &Policy, name: &str, value: &str) -> Vec<Vec<u8>> {
    if name.ends_with("cookie") || !is_secret_header(policy, name) {
        return Vec::new();
    }
    let (scheme, credential) = split_scheme(value);
    if scheme.eq_ignore_ascii_case("basic") {
        let decoded = STANDARD.decode(credential).unwrap_or_default();
        return match crate::http::fields::split_once(&decoded, b':') {
            Some((user, password)) if password.len() <= 1 => vec![user.into()],
            Some((_, password)) => vec![password.into()],
            None => vec![decoded],
        };
    }
    let pairs = credential.split(',').filter_map(|pair| pair.split_once('='));
    let is_secret = |name: &str| name.ends_with("token") || parameters::is_secret(policy, name);
    let values =
        pairs.filter(|(name, _)| is_secret(name.trim())).map(|(_, value)| value.trim().trim_matches('"'));
    values.chain([credential]).map(Vec::from).collect()
}
