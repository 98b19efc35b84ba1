//! `staleway dev --offline`: whatever is kept answers, and nothing is fetched.

use futures_util::future::BoxFuture;
use http::Response;

use super::{Cache, CacheRequest, CacheResponse, Origin, OriginRequest};
use crate::model::{BoxBody, FetchError, FetchErrorKind, Outcome};

/// Takes the place of every upstream, so that no path through the engine can open a connection.
pub struct OfflineOrigin;

impl Origin for OfflineOrigin {
    fn fetch<'a>(&'a self, _: OriginRequest<'a>) -> BoxFuture<'a, Result<Response<BoxBody>, FetchError>> {
        let failure =
            FetchError::new(FetchErrorKind::Unroutable, "with --offline the upstream is never contacted");
        Box::pin(std::future::ready(Err(failure)))
    }
}

impl Cache {
    /// The request's entry, however old it is and whatever has been written since.
    pub async fn replay(&self, ask: &CacheRequest) -> Option<CacheResponse> {
        let (entry, now) = (self.find_anywhere(ask, &ask.redis_budget).await?, self.clock.now());
        Some(CacheResponse::of(&entry, Outcome::Replayed { ttl: entry.ttl(now) }, now))
    }
}
