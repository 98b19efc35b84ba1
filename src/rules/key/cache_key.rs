//! Which entry a request names, and whose request it is.

use std::borrow::Cow;

use http::{HeaderMap, HeaderName, Method, header};
use smallvec::SmallVec;

use super::parsed_body::ParsedBody;
use super::{query, secrets};
use crate::http::{cookies, fields};
use crate::model::{CacheKey, CredentialHash};
use crate::policy::{Policy, Sharing};
use crate::rules::graphql::NoDocuments;
use crate::rules::lists::pages;
use crate::rules::request_kind;

/// Fields to digest. Each is preceded by its length, so that no two lists of fields read the same.
#[derive(Default)]
pub struct KeyHasher(SmallVec<[u8; 256]>);

impl KeyHasher {
    pub fn add(&mut self, field: &[u8]) {
        self.0.extend_from_slice(&u32::try_from(field.len()).unwrap_or(u32::MAX).to_le_bytes());
        self.0.extend_from_slice(field);
    }

    /// Adds each value of a request header, as it was sent.
    pub fn add_header(&mut self, name: &HeaderName, headers: &HeaderMap, policy: &Policy) {
        let add = |value: &[u8]| {
            self.add(name.as_str().as_bytes());
            self.add(value);
        };
        if name == header::COOKIE {
            cookies::sent(headers, &policy.ignore_cookies).for_each(add);
        } else {
            headers.get_all(name).iter().map(|value| value.as_bytes()).for_each(add);
        }
    }

    pub fn add_headers_where(
        &mut self,
        headers: &HeaderMap,
        policy: &Policy,
        wanted: impl Fn(&HeaderName) -> bool,
    ) {
        let mut names: SmallVec<[&HeaderName; 8]> = headers.keys().filter(|name| wanted(name)).collect();
        names.sort_unstable_by_key(|name| name.as_str());
        for name in names {
            self.add_header(name, headers, policy);
        }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn short_digest(&self) -> [u8; 16] {
        blake3::hash(&self.0).as_bytes().first_chunk().copied().unwrap_or_default()
    }
}

/// A request as it is to be sent upstream.
#[derive(Clone, Copy)]
pub struct RequestView<'a> {
    pub policy: &'a Policy,
    pub method: &'a Method,
    /// The path and query below the mount.
    pub target: &'a str,
    pub headers: &'a HeaderMap,
    pub body: &'a [u8],
    /// What is known of `body`, if it has been parsed.
    pub parsed: Option<&'a ParsedBody>,
}

impl<'a> RequestView<'a> {
    pub fn key(&self) -> CacheKey {
        let Self { policy, headers, .. } = *self;
        let mut fields = KeyHasher::default();
        let target = pages::split_target(policy, self.target);
        let body = request_kind::carries_body(self.method).then(|| self.parsed_body());
        fields.add(query::keyed(policy, &target.rest).as_bytes());
        if policy.pages.is_some() {
            // In any spelling and position, or a page refresh would store pages that no client finds.
            let mut cursors = target.cursor.iter().chain(body.iter().flat_map(|body| &body.form_cursor));
            for _ in 0..2 {
                fields.add(cursors.next().map_or(&[], Vec::as_slice));
            }
        }
        if let Some(body) = body {
            // No header's name is empty.
            fields.add(b"");
            fields.add(self.method.as_str().as_bytes());
            fields.add(body.digest.as_bytes());
            if !body.covers_content_type {
                fields.add_header(&header::CONTENT_TYPE, headers, policy);
            }
            fields.add_header(&header::CONTENT_ENCODING, headers, policy);
        }
        fields.add_headers_where(headers, policy, |name| enters_key(policy, name));
        CacheKey(*blake3::keyed_hash(&policy.key_seed, &fields.0).as_bytes())
    }

    /// Parses the body now, if that has not been done.
    pub fn parsed_body(&self) -> Cow<'a, ParsedBody> {
        match self.parsed {
            Some(parsed) => Cow::Borrowed(parsed),
            None => Cow::Owned(ParsedBody::new(self, &NoDocuments)),
        }
    }

    pub fn is_form(&self) -> bool {
        !self.body.is_empty() && fields::is_media_type(self.headers, "application/x-www-form-urlencoded")
    }

    /// A form that holds at least the secret fields of the request's own.
    pub fn form_secrets(&self) -> &'a str {
        match self.parsed {
            Some(parsed) => &parsed.form_secrets,
            None => self.form().unwrap_or_default(),
        }
    }

    pub fn form(&self) -> Option<&'a str> {
        if self.is_form() { std::str::from_utf8(self.body).ok() } else { None }
    }

    /// The parameters of its query and its form that are credentials.
    pub fn credential_params(&self) -> impl Iterator<Item = &'a str> {
        let in_query = secrets::credentials(self.policy, query::split(self.target).1);
        in_query.chain(secrets::credentials(self.policy, self.form_secrets()))
    }

    /// Whether its query or its form has a secret that is no credential.
    pub fn has_other_secret(&self) -> bool {
        let in_query = query::pairs(query::split(self.target).1);
        let mut pairs = in_query.chain(query::pairs(self.form_secrets()));
        pairs.any(|pair| secrets::is_other_secret(self.policy, pair))
    }

    pub fn has_credentials(&self) -> bool {
        let Self { policy, headers, .. } = *self;
        let is_credential = |name: &HeaderName| {
            policy.credential_headers.contains(name.as_str())
                && (name != header::COOKIE || cookies::sent(headers, &policy.ignore_cookies).next().is_some())
        };
        headers.keys().any(is_credential) || self.credential_params().next().is_some()
    }

    pub fn caller(&self) -> CredentialHash {
        self.hash_caller(|name| self.policy.credential_headers.contains(name.as_str()))
    }

    /// The same for requests that may have each other's error responses. An error says nothing of who may see it,
    /// so any header that might identify a caller counts.
    pub fn error_audience(&self) -> CredentialHash {
        if self.policy.sharing == Sharing::Everyone {
            return self.caller();
        }
        self.hash_caller(|name| names_caller(self.policy, name))
    }

    fn hash_caller(&self, counts: impl Fn(&HeaderName) -> bool) -> CredentialHash {
        let mut fields = KeyHasher::default();
        fields.add_headers_where(self.headers, self.policy, counts);
        for secret in self.credential_params() {
            fields.add(secret.as_bytes());
        }
        if fields.0.is_empty() {
            return CredentialHash::ANONYMOUS;
        }
        CredentialHash((u128::from_le_bytes(fields.short_digest()) as u64).max(1))
    }
}

pub fn names_caller(policy: &Policy, name: &HeaderName) -> bool {
    policy.credential_headers.contains(name.as_str()) || !policy.ignore_headers.contains(name.as_str())
}

pub fn enters_key(policy: &Policy, name: &HeaderName) -> bool {
    is_always_keyed(policy, name) || (policy.sharing == Sharing::PerCaller && names_caller(policy, name))
}

/// Whether the header enters the key in every sharing mode.
pub fn is_always_keyed(policy: &Policy, name: &HeaderName) -> bool {
    is_url_override_header(name) || policy.key_headers.contains(name)
}

/// Headers from which frameworks take the request's own URL, and on which responses never declare `Vary`.
fn is_url_override_header(name: &HeaderName) -> bool {
    matches!(name.as_str(), "host" | "x-host" | "x-original-host" | "x-original-url" | "x-rewrite-url")
        || matches!(
            name.as_str().strip_prefix("x-forwarded-"),
            Some("host" | "proto" | "port" | "prefix" | "scheme" | "ssl" | "server" | "path" | "uri")
        )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::header_map as headers;

    fn same_key(config: &str, a: &[(&str, &str)], b: &[(&str, &str)]) -> bool {
        let policy = Policy::from_toml(config);
        get(&policy, &headers(a)).key() == get(&policy, &headers(b)).key()
    }

    fn get<'a>(policy: &'a Policy, headers: &'a HeaderMap) -> RequestView<'a> {
        RequestView { policy, method: &Method::GET, target: "/", headers, body: &[], parsed: None }
    }

    #[test]
    fn per_caller_keys_hold_headers_that_we_never_heard_of() {
        assert!(!same_key("ttl = 1", &[("x-tenant", "a")], &[("x-tenant", "b")]));
        assert!(same_key("ttl = 1", &[("user-agent", "a"), ("cookie", "_ga=1")], &[("traceparent", "b")]));
        assert!(same_key("ttl = 1", &[("a", "1"), ("b", "2")], &[("b", "2"), ("a", "1")]));
    }

    #[test]
    fn a_page_with_a_json_cursor_still_knows_the_digest_of_its_bytes() {
        let policy = Policy::from_toml("pages = { param = 'cursor' }");
        let json = headers(&[("content-type", "application/json")]);
        let parse = |body| RequestView { method: &Method::POST, body, ..get(&policy, &json) }.parsed_body();
        let (first, later) = (br#"{"q":1}"#, br#"{"q":1,"cursor":"a"}"#);
        assert_eq!((parse(&first[..]).digest, parse(&first[..]).former_digest), (blake3::hash(first), None));
        assert_eq!(parse(&later[..]).former_digest, Some(blake3::hash(later)));
    }

    #[test]
    fn fields_keep_their_boundaries() {
        assert!(!same_key("ttl = 1", &[("ab", "c")], &[("a", "bc")]));
        assert!(!same_key("ttl = 1", &[("a", "1"), ("a", "2")], &[("a", "12")]));
    }

    #[test]
    fn a_credential_cannot_be_ignored() {
        assert!(!same_key("ttl = 1\nignore_headers = ['x-*']", &[("x-api-key", "a")], &[("x-api-key", "b")]));
    }

    #[test]
    fn headers_that_steer_the_url_enter_every_key() {
        assert!(!same_key("sharing = 'everyone'", &[("x-original-url", "/admin")], &[]));
    }

    #[test]
    fn ignored_cookies_are_no_credentials() {
        let policy = Policy::from_toml("");
        assert_eq!(
            get(&policy, &headers(&[("cookie", "_ga_X=1; _gid=2")])).caller(),
            CredentialHash::ANONYMOUS
        );
        assert!(!get(&policy, &headers(&[("cookie", "_gid=2")])).has_credentials());
        assert!(get(&policy, &headers(&[("cookie", "_gid=2; id=3")])).has_credentials());
    }
}
