use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::{Backend, Call, Payload};
use crate::http::directives::Wishes;
use crate::http::fields;
use crate::model::{Allowance, Caller, Key, Place};
use crate::policy::Policy;
use crate::rules::cache_key::Request;
use crate::rules::links;

/// A routed request, as it would be sent upstream.
pub struct Outbound {
    pub backend: Arc<Backend>,
    pub policy: Arc<Policy>,
    pub method: Method,
    /// The path and query below the mount.
    pub target: String,
    pub headers: HeaderMap,
    /// Empty unless the body has been read whole.
    pub body: Bytes,
    pub allowance: Allowance,
}

/// A request together with its names in the cache.
pub struct Ask {
    outbound: Outbound,
    pub wishes: Wishes,
    pub key: Key,
    pub place: Place,
    pub caller: Caller,
}

/// What it takes to look a request up, borrowed, so that a hit copies nothing.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    pub request: Request<'a>,
    pub key: &'a Key,
}

impl Outbound {
    pub fn request(&self) -> Request<'_> {
        Request {
            policy: &self.policy,
            method: &self.method,
            target: &self.target,
            headers: &self.headers,
            body: &self.body,
        }
    }

    pub fn call(&self, payload: Payload) -> Call<'_> {
        let Self { method, target, headers, .. } = self;
        Call { method, target, headers, payload, idempotent: self.is_idempotent() }
    }

    /// Whether only its body can say whose lists a write is to patch: a form may hold the token.
    pub fn may_hide_writer(&self) -> bool {
        !self.backend.upstream.collections.is_empty()
            && fields::is_media_type(&self.headers, "application/x-www-form-urlencoded")
    }

    pub fn is_idempotent(&self) -> bool {
        self.method.is_idempotent() || self.method.as_str() == "QUERY"
    }

    /// Copies the headers, which would otherwise pin the connection's read buffer for as long as it is kept.
    pub fn with(&self, method: Method, body: Bytes) -> Self {
        let copy = |(name, value): (&HeaderName, &HeaderValue)| {
            let mut copy = HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone());
            copy.set_sensitive(value.is_sensitive());
            (name.clone(), copy)
        };
        let headers = self.headers.iter().map(copy).collect();
        Self {
            backend: self.backend.clone(),
            policy: self.policy.clone(),
            method,
            target: self.target.clone(),
            headers,
            body,
            allowance: Allowance::default(),
        }
    }
}

impl From<Outbound> for Ask {
    fn from(outbound: Outbound) -> Self {
        let (request, wishes) = (outbound.request(), Wishes::of(&outbound.policy, &outbound.headers));
        let (key, caller) = (request.key(), request.caller());
        Self::keyed(outbound, key, caller, wishes)
    }
}

impl std::ops::Deref for Ask {
    type Target = Outbound;

    fn deref(&self) -> &Outbound {
        &self.outbound
    }
}

impl Ask {
    /// For a request that has been looked up already.
    pub fn keyed(outbound: Outbound, key: Key, caller: Caller, wishes: Wishes) -> Self {
        let place = links::place(&outbound.backend.upstream, &outbound.policy, &outbound.target);
        Self { wishes, key, place, caller, outbound }
    }

    pub fn lookup(&self) -> Lookup<'_> {
        Lookup { request: self.request(), key: &self.key }
    }

    /// The memory that it takes, without its body, which the budget has paid for.
    pub fn head_weight(&self) -> u64 {
        let field = |(name, value): (&HeaderName, &HeaderValue)| {
            size_of::<(HeaderName, HeaderValue)>() + name.as_str().len() + value.len()
        };
        (self.headers.iter().map(field).sum::<usize>() + self.target.len() + self.place.url.len()) as u64
    }

    /// The request whose response this one's entry holds.
    pub fn for_refresh(&self) -> Self {
        let method = if self.method == Method::HEAD { Method::GET } else { self.method.clone() };
        let mut refresh = self.with(method, self.body.clone());
        // A cache further up would answer with a 504.
        if self.wishes.only_if_cached {
            refresh.headers.remove(http::header::CACHE_CONTROL);
        }
        refresh.into()
    }
}
