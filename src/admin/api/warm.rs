//! `POST /api/warm`: fetches URLs now, keyed as a client's requests with the given headers would be.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::Request;
use serde_json::{Value, json};

use super::params::Params;
use super::{advice, params};
use crate::admin::reply::{ApiError, ApiResult};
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
        let requests = urls.iter().map(|url| params.request(params::uri("urls", url)?));
        let warmings: Vec<_> =
            requests.map(|request| Ok(self.warm_one(request?))).collect::<Result<_, _>>()?;
        let at_once = self.cache.pool_use().limits.workers;
        let results: Vec<Value> = stream::iter(warmings).buffered(at_once).collect().await;
        let failed = results.iter().filter(|result| result["result"] == "failed").count();
        Ok(reply::json(&json!({ "warmed": results.len() - failed, "failed": failed, "results": results })))
    }

    async fn warm_one(&self, request: Request<Bytes>) -> Value {
        let path = request.uri().path().to_owned();
        let failed = |url: &str, cause: &str| json!({ "url": url, "result": "failed", "error": cause });
        let request = match self.control.probe(request) {
            Ok(Probe { request, is_read: true, bypass: None }) => {
                Arc::new(CacheRequest::from(request).for_refresh())
            }
            Ok(_) => {
                return failed(&path, "this request is never cached, so it was not sent; `explain` says why");
            }
            Err(cause) => return failed(&path, &cause),
        };
        let url = &*request.resource.url;
        // In a task, since clients may be sharing the fetch.
        match tokio::spawn(Arc::clone(&self.cache).warm(Arc::clone(&request))).await {
            Ok(WarmResult::AlreadyFresh) => json!({ "url": url, "result": "fresh" }),
            Ok(WarmResult::Stored) => json!({ "url": url, "result": "stored" }),
            Ok(WarmResult::Paused) => failed(url, "the upstream has asked for a pause"),
            Ok(WarmResult::FillError(FillError::Refused(status, reason)))
                if reason != NoCacheReason::Error =>
            {
                failed(
                    url,
                    &advice::on_response(status.as_u16(), reason, &request.policy).sentence("not stored"),
                )
            }
            Ok(WarmResult::FillError(cause)) => failed(url, &cause.to_string()),
            Err(_) => failed(url, "the fetch broke off"),
        }
    }
}
