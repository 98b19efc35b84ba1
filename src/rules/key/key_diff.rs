//! Which header, claim or body field gives two requests for one URL different cache keys.

use std::hash::BuildHasher;
use std::sync::{Arc, LazyLock};

use http::header;

use super::cache_key::{KeyHasher, RequestView, enters_key};
use super::parsed_body;
use crate::model::{Entry, Fingerprint, KeyPart};
use crate::policy::{Policy, Sharing};

/// A fingerprint is taken on a serving thread, so a larger body is compared only as a whole.
const MAX_COMPARED_BODY: usize = 32 << 10;
const MAX_COMPARED_CLAIMS: usize = 32;

/// Random in each process, so that a fingerprint says nothing of the value to anyone else.
static HASHER: LazyLock<std::hash::RandomState> = LazyLock::new(Default::default);

fn short_hash(bytes: &[u8]) -> u32 {
    HASHER.hash_one(bytes) as u32
}

pub fn is_possible(request: &RequestView<'_>) -> bool {
    let policy = request.policy;
    policy.sharing == Sharing::PerCaller || !policy.key_headers.is_empty() || !request.body.is_empty()
}

/// `claims` are names and values.
pub fn of_claims(claims: &[(String, String)]) -> Fingerprint {
    let print = |(name, value): &(String, String)| {
        (KeyPart::Claim(name.as_str().into()), short_hash(value.as_bytes()))
    };
    claims.iter().take(MAX_COMPARED_CLAIMS).map(print).collect()
}

/// `claims` are those of the request's verified token, if it has one.
pub fn fingerprint(request: &RequestView<'_>, claims: &[(KeyPart, u32)]) -> Fingerprint {
    let mut prints = Vec::new();
    for name in request.headers.keys().filter(|name| enters_key(request.policy, name)) {
        let mut values = KeyHasher::default();
        values.add_header(name, request.headers, request.policy);
        if name == header::AUTHORIZATION && !claims.is_empty() {
            prints.extend_from_slice(claims);
        } else if !values.as_bytes().is_empty() {
            prints.push((KeyPart::Header(name.clone()), short_hash(values.as_bytes())));
        }
    }
    if !request.body.is_empty() {
        add_body(request, &mut prints);
    }
    prints.into()
}

fn add_body(request: &RequestView<'_>, prints: &mut Vec<(KeyPart, u32)>) {
    let as_keyed = short_hash(request.parsed_body().digest.as_bytes());
    let canonical =
        if request.body.len() <= MAX_COMPARED_BODY { parsed_body::keyed_fields(request) } else { None };
    let Some(canonical) = canonical else { return prints.push((KeyPart::Body, as_keyed)) };
    for (name, range) in canonical.fields {
        let value = canonical.bytes.get(range).unwrap_or_default();
        prints.push((KeyPart::Field(name.into()), short_hash(value)));
    }
    prints.push((KeyPart::Body, short_hash(&canonical.bytes)));
    prints.push((KeyPart::BodyLayout, as_keyed));
}

/// The part that best explains how `own` differs from the most similar of `entries`.
pub fn difference(policy: &Policy, own: &Fingerprint, entries: &[Arc<Entry>]) -> Option<KeyPart> {
    let differences = entries.iter().filter(|entry| entry.has_fingerprint).map(|entry| {
        let theirs = entry.labels.fingerprint();
        let ours = own.iter().filter(|print| !theirs.contains(print));
        let missing = theirs.iter().filter(|(part, _)| own.iter().all(|(own, _)| own != part));
        ours.chain(missing).map(|(part, _)| part).collect::<Vec<_>>()
    });
    let is_another_caller = |part: &KeyPart| rank(policy, part) == 0;
    let fewest =
        differences.min_by_key(|parts| (parts.iter().any(|part| is_another_caller(part)), parts.len()))?;
    fewest.into_iter().min_by_key(|part| rank(policy, part)).cloned()
}

/// Lower for a part that explains more. Who the caller is comes first.
fn rank(policy: &Policy, part: &KeyPart) -> u8 {
    match part {
        KeyPart::Header(name) if policy.credential_headers.contains(name.as_str()) => 0,
        KeyPart::Claim(name) if &**name == "sub" => 0,
        KeyPart::Claim(_) => 1,
        KeyPart::Header(_) => 2,
        KeyPart::Field(_) => 3,
        KeyPart::Body => 4,
        KeyPart::BodyLayout => 5,
    }
}
