//! Which requests a response fits (RFC 9111, 4.1). Only digests of request headers are kept.

use std::cell::RefCell;

use http::{HeaderMap, HeaderName, header};

use super::cache_key::KeyHasher;
use super::{cache_key, negotiation};
use crate::http::directives::Directives;
use crate::http::{encoding, fields, signatures};
use crate::model::{Entry, Freshness, Negotiation, NoCacheReason, Preference, Variant};
use crate::policy::{Policy, Sharing};
use crate::rules::freshness::storability;

/// Among a variant's names, this represents every header that may identify a caller.
const CALLER: HeaderName = HeaderName::from_static("staleway-caller");

/// `None` where the response fits every request.
pub fn variant_of(
    policy: &Policy,
    request: &HeaderMap,
    response: &HeaderMap,
    freshness: &Freshness,
) -> Result<Option<Variant>, NoCacheReason> {
    let mut names = Vec::new();
    if storability::is_for_one_caller(policy, freshness) || is_for_signer(policy, request, response) {
        names.push(CALLER);
    }
    for member in fields::members(response, header::VARY) {
        let name =
            HeaderName::from_bytes(member).ok().filter(|name| name != "*").ok_or(NoCacheReason::VaryStar)?;
        let ignored =
            policy.sharing == Sharing::Everyone && policy.credential_headers.contains(name.as_str());
        if !ignored && name != header::ACCEPT_ENCODING {
            names.push(name);
        }
    }
    // One copy serves every Accept-Encoding, unless it has a coding that we cannot undo.
    if encoding::is_opaque(response) || encoding::may_belong_to_object(request, response) {
        names.push(header::ACCEPT_ENCODING);
    }
    names.sort_unstable_by(|a, b| a.as_str().cmp(b.as_str()));
    names.dedup();
    let negotiation = negotiation::for_response(policy, request, response, freshness, &names);
    if names.is_empty() && negotiation.is_empty() {
        return Ok(None);
    }
    let digest = digest(policy, &names, request);
    let languages = languages(&names, request);
    Ok(Some(Variant { names: names.into(), digest, languages, negotiation }))
}

/// A `Signature` header proves who is asking, as `Authorization` does. So others get the response only if it says
/// that they may.
fn is_for_signer(policy: &Policy, request: &HeaderMap, response: &HeaderMap) -> bool {
    policy.sharing == Sharing::Origin
        && signatures::is_signed(request)
        && !storability::allows_credentials(&Directives::from_headers(response))
}

pub fn is_bound_to_caller(entry: &Entry) -> bool {
    entry.labels.variant().is_some_and(|variant| variant.names.contains(&CALLER))
}

/// The variant that `request` asks for, of a response that varies on the same headers as `sample`.
pub fn select(policy: &Policy, sample: &Variant, request: &HeaderMap) -> Variant {
    Variant {
        names: sample.names.clone(),
        digest: digest(policy, &sample.names, request),
        languages: languages(&sample.names, request),
        negotiation: negotiation::of_request(sample.negotiation, request),
    }
}

fn negotiation_of(entry: &Entry) -> Negotiation {
    entry.labels.variant().map(|variant| variant.negotiation).unwrap_or_default()
}

/// A request being matched against variants. They mostly name the same headers, so its last digests are kept.
pub struct VaryMatcher<'a> {
    policy: &'a Policy,
    headers: &'a HeaderMap,
    selected: RefCell<Option<Variant>>,
}

impl<'a> VaryMatcher<'a> {
    pub fn new(policy: &'a Policy, headers: &'a HeaderMap) -> Self {
        Self { policy, headers, selected: RefCell::new(None) }
    }

    /// Whether the entry may answer the request.
    pub fn fits(&self, entry: &Entry) -> bool {
        self.fits_vary(entry) && negotiation::fits(negotiation_of(entry), entry, self.headers)
    }

    /// Whether the response to this request takes the entry's place. An entry that was fetched with no preference
    /// stays for those who have none, though it also answered this request.
    pub fn replaces(&self, entry: &Entry) -> bool {
        let stored = negotiation_of(entry);
        self.fits_vary(entry) && negotiation::of_request(stored, self.headers) == stored
    }

    /// As `fits`, for a write whose reply is to be patched into the entry. A browser sends `Origin` with every write.
    pub fn fits_writer(&self, entry: &Entry) -> bool {
        let stored = Negotiation { origin: Preference::IGNORED, ..negotiation_of(entry) };
        self.fits_vary(entry) && negotiation::fits(stored, entry, self.headers)
    }

    /// As `fits`, but with no regard to negotiation that the response did not declare.
    pub fn fits_vary(&self, entry: &Entry) -> bool {
        let Some(stored) = entry.labels.variant().filter(|variant| !variant.names.is_empty()) else {
            return true;
        };
        let mut selected = self.selected.borrow_mut();
        selected.take_if(|selected| selected.names != stored.names);
        let selected = selected.get_or_insert_with(|| select(self.policy, stored, self.headers));
        selected.digest == stored.digest
            && (selected.languages == stored.languages || is_first_choice(entry, self.headers))
    }
}

fn digest(policy: &Policy, names: &[HeaderName], request: &HeaderMap) -> [u8; 16] {
    let mut values = KeyHasher::default();
    for name in names.iter().filter(|name| *name != header::ACCEPT_LANGUAGE) {
        if name == CALLER {
            values.add_headers_where(request, policy, |name| cache_key::names_caller(policy, name));
        } else if policy.credential_headers.contains(name.as_str()) {
            values.add_header(name, request, policy);
        } else if request.contains_key(name) {
            // The empty field ends this header's members, none of which is empty.
            values.add(name.as_str().as_bytes());
            if name == header::ACCEPT_ENCODING {
                add_preferences(&mut values, request, name);
            } else {
                for member in fields::members(request, name) {
                    values.add(member);
                }
            }
            values.add(b"");
        }
    }
    values.short_digest()
}

fn languages(names: &[HeaderName], request: &HeaderMap) -> [u8; 16] {
    if !names.contains(&header::ACCEPT_LANGUAGE) {
        return [0; 16];
    }
    let mut values = KeyHasher::default();
    add_preferences(&mut values, request, &header::ACCEPT_LANGUAGE);
    values.short_digest()
}

/// In a weighted list neither order nor letter case means anything.
fn add_preferences(values: &mut KeyHasher, request: &HeaderMap, name: &HeaderName) {
    let weighted = fields::members(request, name).map(fields::weighted);
    let mut preferences: Vec<_> =
        weighted.map(|(choice, weight)| (choice.to_ascii_lowercase(), weight)).collect();
    preferences.sort_unstable();
    for (choice, weight) in preferences {
        values.add(&choice);
        values.add(&weight.to_le_bytes());
    }
}

/// Whether the entry is in the one language that the request prefers to all others.
fn is_first_choice(entry: &Entry, request: &HeaderMap) -> bool {
    let Some(language) = entry.headers.get(&header::CONTENT_LANGUAGE) else { return false };
    let choices = || fields::members(request, header::ACCEPT_LANGUAGE).map(fields::weighted);
    let Some(best) = choices().map(|(_, weight)| weight).max().filter(|weight| *weight > 0) else {
        return false;
    };
    choices().filter(|(_, weight)| *weight == best).all(|(choice, _)| choice.eq_ignore_ascii_case(&language))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::header_map as headers;

    fn same(vary: &str, a: &[(&str, &str)], b: &[(&str, &str)]) -> bool {
        let variant = |request| {
            variant_of(
                &Policy::from_toml(""),
                &headers(request),
                &headers(&[("vary", vary)]),
                &Freshness::default(),
            )
        };
        variant(a) == variant(b)
    }

    #[test]
    fn values_are_compared_by_meaning() {
        assert!(same("Foo", &[("foo", "1, 2")], &[("foo", "1"), ("foo", "2")]));
        assert!(!same("Foo", &[("foo", "1, 2")], &[("foo", "2, 1")]));
        assert!(!same("Foo", &[("foo", "")], &[]));
        assert!(!same("a, b", &[("a", "b, 1")], &[("a", ""), ("b", "1")]));
        assert!(same(
            "accept-language",
            &[("accept-language", "EN, de;q=0.50")],
            &[("accept-language", "de;q=0.5,en")]
        ));
        assert!(!same(
            "accept-language",
            &[("accept-language", "en, de;q=0.5")],
            &[("accept-language", "de,en;q=0.5")]
        ));
    }

    #[test]
    fn a_star_on_any_line_fits_no_request() {
        let response = headers(&[("vary", "foo"), ("vary", "bar, *")]);
        assert_eq!(
            variant_of(&Policy::from_toml(""), &HeaderMap::new(), &response, &Freshness::default()),
            Err(NoCacheReason::VaryStar)
        );
    }
}
