//! `POST /api/warm`: fetches URLs now, keyed as a client's requests with the given headers would be.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::Request;

use super::params::Params;
use super::{advice, params};
use crate::admin::reply::{ApiError, ApiResult};
use crate::admin::schema::{WarmReply, WarmStatus, WarmedUrl};
use crate::admin::{Admin, Probe, reply};
use crate::cache::{CacheRequest, FillError, WarmResult};
use crate::model::NoCacheReason;

const MAX_URLS: usize = 10_000;

impl Admin {
    pub(in crate::admin) async fn warm(&self, params: Params) -> ApiResult {
        params.allow(&["urls", "url", "headers", "method", "body"])?;
        let urls = params.texts(["urls", "url"])?;
        if urls.is_empty() || urls.len() > MAX_URLS {
            return Err(ApiError::bad_request(format!("`urls` takes from 1 to {MAX_URLS} paths")));
        }
        // Every URL is checked before any is fetched.
        let mut fetches = Vec::new();
        for url in urls {
            let request = params.request(params::uri("urls", url)?)?;
            fetches.push(self.warm_one(request));
        }
        let at_once = self.cache.pool_use().limits.workers;
        let results = stream::iter(fetches).buffered(at_once).collect().await;
        Ok(reply::json(&WarmReply::new(results)))
    }

    async fn warm_one(&self, request: Request<Bytes>) -> WarmedUrl {
        let path = request.uri().path().to_owned();
        let request = match self.control.probe(request) {
            Ok(Probe { request, is_read: true, bypass: None }) => {
                Arc::new(CacheRequest::from(request).for_refresh())
            }
            Ok(_) => {
                return WarmedUrl::failed(
                    &path,
                    "this request is never cached, so it was not sent; `explain` says why",
                );
            }
            Err(cause) => return WarmedUrl::failed(&path, cause),
        };
        let url = &*request.resource.url;
        // In a task, since clients may be sharing the fetch.
        match tokio::spawn(Arc::clone(&self.cache).warm(Arc::clone(&request))).await {
            Ok(WarmResult::AlreadyFresh) => WarmedUrl { url: url.into(), status: WarmStatus::Fresh },
            Ok(WarmResult::Stored) => WarmedUrl { url: url.into(), status: WarmStatus::Stored },
            Ok(WarmResult::Paused) => WarmedUrl::failed(url, "the upstream has asked for a pause"),
            Ok(WarmResult::FillError(FillError::Refused(status, reason)))
                if reason != NoCacheReason::Error =>
            {
                WarmedUrl::failed(
                    url,
                    advice::on_response(status.as_u16(), reason, &request.policy).sentence("not stored"),
                )
            }
            Ok(WarmResult::FillError(cause)) => WarmedUrl::failed(url, cause.to_string()),
            Err(_) => WarmedUrl::failed(url, "the fetch was interrupted"),
        }
    }
}
