//! Which header makes two requests for one URL those of different callers.

use std::hash::BuildHasher;
use std::sync::{Arc, LazyLock};

use http::HeaderName;

use super::cache_key::{KeyHasher, RequestView, enters_key};
use crate::model::{Entry, Fingerprint};
use crate::policy::{Policy, Sharing};

/// Random in each process, so that a fingerprint says nothing of the value to anyone else.
static HASHER: LazyLock<std::hash::RandomState> = LazyLock::new(Default::default);

pub fn is_possible(policy: &Policy) -> bool {
    policy.sharing == Sharing::PerCaller || !policy.key_headers.is_empty()
}

pub fn fingerprint(request: &RequestView<'_>) -> Fingerprint {
    let print = |name: &HeaderName| {
        let mut values = KeyHasher::default();
        values.add_header(name, request.headers, request.policy);
        if values.as_bytes().is_empty() {
            return None;
        }
        Some((name.clone(), HASHER.hash_one(values.as_bytes()) as u32))
    };
    request.headers.keys().filter(|name| enters_key(request.policy, name)).filter_map(print).collect()
}

/// Compares with the most similar of `entries`. A credential explains a difference better than any other header.
pub fn header(request: &RequestView<'_>, entries: &[Arc<Entry>]) -> Option<HeaderName> {
    if entries.is_empty() {
        return None;
    }
    let own = fingerprint(request);
    let differences = entries.iter().filter_map(|entry| entry.fingerprint.as_deref()).map(|theirs| {
        let ours = own.iter().filter(|print| !theirs.contains(print));
        let missing = theirs.iter().filter(|(name, _)| own.iter().all(|(own, _)| own != name));
        ours.chain(missing).map(|(name, _)| name).collect::<Vec<_>>()
    });
    let is_credential = |name: &HeaderName| request.policy.credential_headers.contains(name.as_str());
    let fewest =
        differences.min_by_key(|names| (names.iter().any(|name| is_credential(name)), names.len()))?;
    fewest.into_iter().min_by_key(|name| !is_credential(name)).cloned()
}
