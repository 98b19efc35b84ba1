//! [`Keys`] are the keys of one `jwt` with the tokens that they have verified. [`KeyRefresh`] is the job that loads
//! them: at start, at intervals, and for an unknown `kid`. While it fails, the last keys stay.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use http::{HeaderMap, Method};
use moka::policy::EvictionPolicy;

use super::keeper::Job;
use super::service_client::{self, ServiceCall};
use super::verifier::VerifiedToken;
use crate::model::{Clock, Timestamp};
use crate::policy::{JwtKeys, Upstream};
use crate::rules::jwt::KeySet;

/// The memory for one upstream's verified tokens, which is enough for about 10,000 of them.
const MAX_VERIFIED_BYTES: u64 = 8 << 20;
/// A key that its issuer has withdrawn is dropped within this time.
const REFRESH_EVERY: Duration = Duration::from_secs(5 * 60);
const REREAD_FILE_EVERY: Duration = Duration::from_secs(1);
const RETRY_EVERY: Duration = Duration::from_secs(30);
/// Anyone can send an unknown `kid`.
const MIN_DEMAND_INTERVAL: Duration = Duration::from_secs(10);

pub struct Keys {
    pub set: KeySet,
    /// By the digest of the token.
    pub verified: moka::sync::Cache<blake3::Hash, Arc<VerifiedToken>, foldhash::fast::RandomState>,
}

impl Keys {
    pub fn new(set: KeySet) -> Self {
        let verified = moka::sync::Cache::builder()
            .eviction_policy(EvictionPolicy::lru())
            .max_capacity(MAX_VERIFIED_BYTES)
            .weigher(|_, token: &Arc<VerifiedToken>| token.weight())
            .build_with_hasher(Default::default());
        Self { set, verified }
    }
}

pub struct KeyRefresh {
    keys: Arc<ArcSwap<Keys>>,
    upstream: Arc<Upstream>,
    source: JwtKeys,
    clock: Arc<dyn Clock>,
    /// The text that the current keys came from.
    jwks: Bytes,
    refresh_at: Timestamp,
    next_demand_at: Timestamp,
    is_failing: bool,
}

/// The keys that did not have a token's `kid`.
pub struct UnknownKey(pub Arc<Keys>);

impl KeyRefresh {
    pub fn new(
        keys: Arc<ArcSwap<Keys>>,
        upstream: &Arc<Upstream>,
        source: &JwtKeys,
        clock: &Arc<dyn Clock>,
    ) -> Self {
        Self {
            keys,
            upstream: Arc::clone(upstream),
            source: source.clone(),
            clock: Arc::clone(clock),
            jwks: Bytes::new(),
            refresh_at: Timestamp::default(),
            next_demand_at: Timestamp::default(),
            is_failing: false,
        }
    }

    async fn read(&self) -> Result<Bytes, String> {
        let url = match &self.source {
            JwtKeys::Url(url) => url,
            JwtKeys::File(path) => {
                return std::fs::read(path).map(Bytes::from).map_err(|error| error.to_string());
            }
            JwtKeys::Secret(_) => return Ok(Bytes::new()),
        };
        let server = &service_client::server(&self.upstream, url);
        let call = ServiceCall {
            server,
            method: Method::GET,
            target: &url.target,
            headers: HeaderMap::new(),
            body: Bytes::new(),
        };
        let (status, body) = call.send().await?;
        if status.is_success() { Ok(body) } else { Err(format!("its server answered {status}")) }
    }

    async fn load(&mut self) -> Result<(), String> {
        let jwks = self.read().await?;
        let set = KeySet::from_jwks(&jwks).map_err(|cause| format!("it {cause}"))?;
        let is_empty = set.is_empty();
        if jwks != self.jwks {
            self.keys.store(Arc::new(Keys::new(set)));
            self.jwks = jwks;
        }
        if is_empty { Err("it has no usable key".into()) } else { Ok(()) }
    }
}

impl Job for KeyRefresh {
    type Demand = UnknownKey;

    async fn run(&mut self, demand: Option<UnknownKey>) {
        let now = self.clock.now();
        let is_demanded = demand.is_some_and(|UnknownKey(tried)| Arc::ptr_eq(&tried, &self.keys.load()));
        if is_demanded && now >= self.next_demand_at {
            self.next_demand_at = now + MIN_DEMAND_INTERVAL;
        } else if now < self.refresh_at {
            return;
        }
        let loaded = self.load().await;
        self.is_failing = loaded.is_err();
        let interval = match self.source {
            _ if self.is_failing => RETRY_EVERY,
            JwtKeys::File(_) => REREAD_FILE_EVERY,
            JwtKeys::Url(_) | JwtKeys::Secret(_) => REFRESH_EVERY,
        };
        self.refresh_at = self.clock.now() + interval;
        if let Err(cause) = loaded {
            tracing::warn!(upstream = &*self.upstream.name, "cannot load the JWKS: {cause}");
        }
    }

    fn is_failing(&self) -> bool {
        self.is_failing
    }
}
