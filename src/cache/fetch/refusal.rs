//! What a caller loses when the upstream refuses it, with a 401, a 403 or a response that meets `denied_when`.
//!
//! It loses the entry that it asked for, in every negotiated form, and the later pages if that is a list's first.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};

use super::Fill;
use crate::cache::lists::page_chain::PageChain;
use crate::cache::{Cache, CacheRequest, UpstreamRequest};
use crate::model::{Entry, Purge, Scope};
use crate::rules::errors;
use crate::rules::key::vary::VaryMatcher;
use crate::rules::lists::pages;

/// For the refusal of a read that has bypassed the cache, such as one with `no-store`.
pub async fn after_bypass(cache: &Cache, request: &UpstreamRequest, status: StatusCode, headers: &HeaderMap) {
    if errors::is_error(&request.policy, status, headers) {
        return;
    }
    let request = CacheRequest::from(request.deep_copy_with(request.method.clone(), request.body.clone()));
    let old = cache.entries.find_in_tiers(&request, &request.redis_budget).await;
    remove_entries(&Fill::new(cache, &request, old)).await;
}

pub async fn remove_entries(fill: &Fill<'_>) {
    let Fill { cache, request, .. } = *fill;
    let is_own = |entry: &Entry| errors::is_own(&request.policy, entry, request.caller);
    let Some(old) = fill.old.as_ref().filter(|old| fill.may_remove_old && is_own(old)) else { return };
    let revoke = |refused: &Arc<Entry>| {
        let matcher = VaryMatcher::new(&request.policy, &request.headers);
        let mut variants = cache.store.with_variants(&refused.key, |variants| variants.to_vec());
        variants.retain(|other| !Arc::ptr_eq(other, refused) && matcher.fits_vary(other));
        for entry in variants.iter().chain([refused]).filter(|entry| is_own(entry)) {
            cache.store.revoke(entry);
        }
    };
    revoke(old);
    if pages::is_first(&request.view()) != Some(true) {
        return;
    }

    // The chain has the pages that a link led to under another URL, and those that were stored with no tag.
    let mut chained = Vec::new();
    let first = Arc::new(request.for_refresh());
    PageChain::follow_from(cache, &first, Some(Arc::clone(old)), |page| chained.push(Arc::clone(page))).await;
    chained.iter().skip(1).for_each(revoke);

    // The tag has the pages that the chain no longer reaches, those being fetched, and other instances' copies.
    if let Some(tag) = pages::list_tag(request.view()) {
        let upstream = Some(request.resource.upstream.clone());
        let purge = Purge { upstream, scope: Scope::Tag(tag), soft_purge: None };
        cache.store.purge(&[purge], &request.redis_budget).await;
    }
}
