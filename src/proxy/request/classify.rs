//! Which way a routed request takes: through the cache, past it, or as a write.

use http::Method;

use crate::http::directives::RequestCacheControl;
use crate::model::{ForwardReason, NoCacheReason};
use crate::proxy::request::header_flags::HeaderFlags;
use crate::proxy::router::RouteMatch;
use crate::rules::key::cache_key::RequestView;
use crate::rules::request_kind;
use crate::rules::request_kind::RequestKind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Way {
    pub kind: RequestKind,
    /// Why the cache has no part in it, should it be a read.
    pub bypass: Option<(ForwardReason, Option<NoCacheReason>)>,
    /// Its body must be read before anything else can be decided.
    pub needs_body: bool,
}

#[derive(Clone, Copy)]
pub struct RequestFacts<'a> {
    pub flags: HeaderFlags,
    pub cache_control: &'a RequestCacheControl,
    pub has_body: bool,
    pub upgrades: bool,
}

impl Way {
    /// A read whose head is all that its key needs.
    pub const LOOK_UP: Self = Self { kind: RequestKind::Read, bypass: None, needs_body: false };

    pub fn of(method: &Method, route: &RouteMatch<'_>, facts: RequestFacts<'_>) -> Self {
        let RequestFacts { flags, cache_control, has_body, upgrades } = facts;
        let (policy, keys_body) = (route.policy, request_kind::carries_body(method));
        let kind = match request_kind::classify(policy, method) {
            _ if upgrades => RequestKind::Read,
            _ if flags.method_override && method == Method::POST => RequestKind::Write,
            kind => kind,
        };
        let because = |reason| Some((ForwardReason::Bypass, Some(reason)));
        let bypass = match () {
            () if upgrades => because(NoCacheReason::Upgrade),
            () if !policy.cache => Some((ForwardReason::Bypass, None)),
            () if !policy.methods.contains(method) => Some((ForwardReason::Method, None)),
            () if route.is_ambiguous => because(NoCacheReason::AmbiguousPath),
            () if has_body && !keys_body => because(NoCacheReason::RequestBody),
            () if flags.method_override => because(NoCacheReason::MethodOverride),
            () if flags.preconditions || (flags.conditions && method == Method::POST) => {
                because(NoCacheReason::Precondition)
            }
            () if cache_control.no_store && !cache_control.only_if_cached => {
                Some((ForwardReason::Request, Some(NoCacheReason::NoStore)))
            }
            () => None,
        };
        let needs_body =
            has_body && (kind == RequestKind::Document || (kind == RequestKind::Read && bypass.is_none()));
        Self { kind, bypass, needs_body }
    }

    /// `whole` is the request, if all of its body is at hand.
    pub fn reads(self, whole: Option<RequestView<'_>>) -> bool {
        match self.kind {
            RequestKind::Document => whole.is_some_and(|request| request_kind::is_graphql_query(&request)),
            kind => kind == RequestKind::Read,
        }
    }
}
