//! The clients of one instance, and the [`Promises`] that it has made to them.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use http::{Method, StatusCode};
use http_body_util::BodyExt;
use parking_lot::Mutex;

use super::Findings;
use super::api::{Api, Counter, WriteIds};
use crate::cache::{Backend, Cache, CacheResponse, Payload, UpstreamRequest};
use crate::http::header_map;
use crate::model::{ForwardReason, Outcome};

const PAGES: [&str; 3] = ["/pages", "/pages?cursor=1", "/pages?cursor=2"];

/// They hold from the moment that they are made, and across restarts.
#[derive(Default)]
pub struct Promises {
    /// Every later read has these writes.
    acknowledged: Mutex<HashMap<Counter, WriteIds>>,
    /// A stop makes the same promise for those of these that the upstream has carried out.
    unanswered: Mutex<HashMap<u64, Counter>>,
    /// These callers get no page again.
    refused: Mutex<Vec<usize>>,
}

#[derive(Clone)]
pub struct Client {
    pub cache: Arc<Cache>,
    pub backend: Arc<Backend>,
    pub api: Arc<Api>,
    pub promises: Arc<Promises>,
    pub findings: Arc<Findings>,
}

impl Client {
    fn request(&self, method: Method, target: &str, caller: usize, more: &[(&str, &str)]) -> UpstreamRequest {
        let caller = caller.to_string();
        let policy = self.backend.upstream.policy_for(target.split('?').next().unwrap());
        let headers = header_map(&[&[("authorization", &*caller)], more].concat());
        crate::cache::simulation::client::request(&self.backend, policy, method, target.into(), headers)
    }

    async fn get(&self, target: &str, caller: usize, more: &[(&str, &str)]) -> CacheResponse {
        let request = Arc::new(self.request(Method::GET, target, caller, more).into());
        let Ok(response) = self.cache.read(&request).await else { panic!("a read of {target} failed") };
        if response.headers["x-caller"] != caller.to_string() {
            self.breach(format!("another caller's response: {target}"));
        }
        response
    }

    fn breach(&self, what: String) {
        self.findings.breaches.lock().push(what);
    }

    fn saw(&self, sight: &'static str) {
        self.findings.sights.lock().insert(sight);
    }

    pub async fn read(self, counter: Counter, caller: usize) -> WriteIds {
        let promised = self.promises.acknowledged.lock().get(&counter).cloned().unwrap_or_default();
        let response = self.get(&counter.path(), caller, &[]).await;
        let outcome = response.outcome;
        if outcome.is_hit() {
            // The upstream sends no ETag, and a patch adds one.
            self.saw(if response.headers.contains_key("etag") { "patched list" } else { "hit" });
        }
        let body = response.body.into_stream().collect().await.unwrap().to_bytes();
        let items: Vec<HashMap<String, u64>> = serde_json::from_slice(&body).unwrap();
        let served: WriteIds = items.iter().map(|item| item["id"]).collect();
        if !served.is_superset(&promised) || served.len() != items.len() {
            self.breach(format!(
                "from before a write: {counter:?} by {outcome:?} lacks {:?}",
                &promised - &served
            ));
        }
        served
    }

    pub async fn write(self, counter: Counter, caller: usize, is_truncated: bool) {
        let id = fastrand::u64(..1 << 32);
        let target = format!("{}{}", if is_truncated { "/actions" } else { "" }, counter.path());
        let request = self.request(Method::POST, &target, caller, &[("traceparent", &id.to_string())]);
        self.promises.unanswered.lock().insert(id, counter);
        if self.cache.write(Arc::new(request), Payload::Whole(Bytes::new())).await.is_err() {
            if !is_truncated {
                // The instance is stopping.
                return;
            }
            self.saw("truncated write");
        }
        self.acknowledge(id, counter);
    }

    fn acknowledge(&self, id: u64, counter: Counter) {
        self.promises.unanswered.lock().remove(&id);
        if self.api.value(counter).contains(&id) {
            self.promises.acknowledged.lock().entry(counter).or_default().insert(id);
        }
    }

    /// To be called once the instance has stopped.
    pub fn note_dropped_writes(&self) {
        let unanswered = std::mem::take(&mut *self.promises.unanswered.lock());
        for (id, counter) in unanswered {
            self.saw("dropped write");
            self.acknowledge(id, counter);
        }
    }

    /// A new caller reads every page, has its credential revoked, and is refused the first page.
    pub async fn lose_access(self, caller: usize) {
        for page in PAGES {
            self.get(page, caller, &[]).await;
        }
        self.api.revoke(caller);
        let refusal = self.get("/pages", caller, &[("cache-control", "no-cache")]).await;
        // Only a refusal that removes the first page promises anything.
        if matches!(refusal.outcome, Outcome::Fetched { why: ForwardReason::Request, .. }) {
            self.saw("refusal");
            self.promises.refused.lock().push(caller);
            self.read_without_access().await;
        }
    }

    pub async fn read_without_access(self) {
        let refused = self.promises.refused.lock().clone();
        for caller in refused.into_iter().rev().take(2) {
            for page in PAGES {
                if self.get(page, caller, &[]).await.status != StatusCode::UNAUTHORIZED {
                    self.breach(format!("served after a refusal: {page}"));
                }
            }
        }
    }
}
