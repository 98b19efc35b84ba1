//! The decision whether a request is looked up in the cache, bypasses it, writes, or opens a tunnel.
//!
//! [`classify`] turns a request and its [`RequestFacts`] into a [`Disposition`]. Live requests and the dry run of
//! `explain` both call it. Most requests are decided by their head. The others get `LookupWithBody` at first, and
//! are classified again once their body has been read.

use http::Method;

use super::header_flags::HeaderFlags;
use crate::model::{ForwardReason, NoCacheReason};
use crate::rules::key::cache_key::RequestView;
use crate::rules::request_kind::{self, CallKind, RequestKind};

/// What the proxy does with a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disposition {
    /// A read whose cache key can be computed now.
    Lookup,
    /// The body is part of the key, or says whether this is a read at all. Only an unread request gets this.
    LookupWithBody,
    /// A read that is forwarded without using the cache.
    Bypass(BypassReason),
    /// A request that is forwarded, and then invalidates or patches cached responses.
    Write,
    /// A protocol upgrade, such as WebSocket.
    Tunnel,
}

/// Why a read bypasses the cache, as the `fwd` and `detail` parameters of `Cache-Status`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BypassReason {
    pub forward: ForwardReason,
    pub detail: Option<NoCacheReason>,
}

impl BypassReason {
    pub const UPGRADE: Self = Self::because(NoCacheReason::Upgrade);

    pub const fn because(detail: NoCacheReason) -> Self {
        Self { forward: ForwardReason::Bypass, detail: Some(detail) }
    }
}

impl Disposition {
    /// Why a read does not use the cache. `None` for a lookup or a write.
    pub fn bypass_reason(self) -> Option<BypassReason> {
        match self {
            Self::Bypass(reason) => Some(reason),
            Self::Tunnel => Some(BypassReason::UPGRADE),
            Self::Lookup | Self::LookupWithBody | Self::Write => None,
        }
    }
}

/// What `classify` needs to know of a request, beyond its `RequestView`.
#[derive(Clone, Copy)]
pub struct RequestFacts {
    pub flags: HeaderFlags,
    /// The request's `Cache-Control: no-store`, if the policy honours it.
    pub no_store: bool,
    /// The request's `Cache-Control: only-if-cached`, if the policy honours it.
    pub only_if_cached: bool,
    pub has_body: bool,
    pub is_upgrade: bool,
    /// The upstream may read the path as one that belongs to another route.
    pub is_ambiguous_path: bool,
    /// It has an `Authorization` that the upstream's `jwt` does not verify.
    pub has_unverified_token: bool,
}

/// How much of the body the `RequestView` holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BodyState {
    /// Nothing has been read yet.
    Unread,
    /// The view holds all of it.
    Buffered,
    /// It was too large to buffer.
    Streaming,
}

#[inline]
pub fn classify(request: &RequestView<'_>, facts: RequestFacts, body: BodyState) -> Disposition {
    if facts.is_upgrade {
        return Disposition::Tunnel;
    }
    if facts.flags.method_override && request.method == Method::POST {
        return Disposition::Write;
    }
    match (request_kind::classify(request.policy, request.method), body) {
        (RequestKind::Read, _) => {}
        (RequestKind::Call, BodyState::Unread) => return Disposition::LookupWithBody,
        (RequestKind::Call, BodyState::Buffered) => {
            let is_get = !request_kind::carries_body(request.method);
            match request.parsed_body().kind {
                CallKind::Read => {}
                // Servers refuse a mutation by GET.
                CallKind::UnknownDocument if is_get => {}
                CallKind::NoCall if is_get => {
                    return Disposition::Bypass(BypassReason::because(NoCacheReason::NoQuery));
                }
                CallKind::Write | CallKind::UnknownDocument | CallKind::NoCall => return Disposition::Write,
            }
        }
        (RequestKind::Call | RequestKind::Write, _) => return Disposition::Write,
    }
    if let Some(reason) = bypass_reason(request, facts) {
        return Disposition::Bypass(reason);
    }
    match body {
        BodyState::Unread if facts.has_body => Disposition::LookupWithBody,
        BodyState::Unread | BodyState::Buffered => Disposition::Lookup,
        BodyState::Streaming => Disposition::Bypass(BypassReason::because(NoCacheReason::RequestBody)),
    }
}

/// The first reason in a read's head or policy that rules out the cache.
fn bypass_reason(request: &RequestView<'_>, facts: RequestFacts) -> Option<BypassReason> {
    let RequestView { policy, method, .. } = *request;
    let flags = facts.flags;
    if !policy.cache {
        return Some(BypassReason { forward: ForwardReason::Bypass, detail: None });
    }
    if !policy.methods.contains(method) && !request_kind::is_jsonrpc(policy, method) {
        return Some(BypassReason { forward: ForwardReason::Method, detail: None });
    }
    if facts.has_unverified_token {
        return Some(BypassReason::because(NoCacheReason::Credentials));
    }
    if flags.connection_login {
        return Some(BypassReason::because(NoCacheReason::ConnectionLogin));
    }
    if facts.is_ambiguous_path {
        return Some(BypassReason::because(NoCacheReason::AmbiguousPath));
    }
    if facts.has_body && !request_kind::carries_body(method) {
        return Some(BypassReason::because(NoCacheReason::RequestBody));
    }
    if flags.method_override {
        return Some(BypassReason::because(NoCacheReason::MethodOverride));
    }
    if flags.other_range {
        return Some(BypassReason::because(NoCacheReason::Range));
    }
    if flags.preconditions || (flags.conditions && method == Method::POST) {
        return Some(BypassReason::because(NoCacheReason::Precondition));
    }
    if facts.no_store && !facts.only_if_cached {
        return Some(BypassReason { forward: ForwardReason::Request, detail: Some(NoCacheReason::NoStore) });
    }
    None
}
