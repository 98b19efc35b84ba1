//! The upstream of the fleet's simulation: two documents, a list that writes add to, and a list of three pages.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use http::{Method, Response};
use http_body::Frame;
use http_body_util::StreamBody;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::cache::simulation::world::pick;
use crate::cache::{Origin, OriginRequest};
use crate::model::{BoxBody, FetchError, FetchErrorKind, whole};

/// A resource whose content is the ids of the writes that it has had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Counter {
    Document(usize),
    List,
}

pub type WriteIds = BTreeSet<u64>;

impl Counter {
    pub fn path(self) -> String {
        match self {
            Self::Document(number) => format!("/documents/{number}"),
            Self::List => "/items".into(),
        }
    }
}

pub struct Api {
    rng: Mutex<Rng>,
    /// By path.
    applied: Mutex<HashMap<String, WriteIds>>,
    revoked: Mutex<HashSet<String>>,
}

impl Api {
    pub fn new(rng: Rng) -> Self {
        Self { rng: rng.into(), applied: Mutex::default(), revoked: Mutex::default() }
    }

    pub fn value(&self, counter: Counter) -> WriteIds {
        self.applied.lock().get(&counter.path()).cloned().unwrap_or_default()
    }

    pub fn revoke(&self, caller: usize) {
        self.revoked.lock().insert(caller.to_string());
    }

    pub fn service(self: &Arc<Self>) -> Origin {
        let api = Arc::clone(self);
        Origin::new(tower::service_fn(move |call| Arc::clone(&api).answer(call)))
    }

    async fn pause(&self) {
        let millis = pick(&mut self.rng.lock(), &[0, 0, 2, 10, 60]);
        tokio::time::sleep(Duration::from_millis(millis)).await;
    }

    async fn answer(self: Arc<Self>, call: OriginRequest) -> Result<Response<BoxBody>, FetchError> {
        let request = &call.request;
        let header =
            |name| request.headers.get(name).map(|value: &http::HeaderValue| value.to_str().unwrap());
        let caller = header("authorization").unwrap();
        let head = Response::builder().header("x-caller", caller).header("content-type", "application/json");
        let json = |value: Value| whole(Bytes::from(value.to_string()));
        self.pause().await;
        let response = if self.revoked.lock().contains(caller) {
            head.status(401).body(BoxBody::default())
        } else if let Some(rest) = request.target.strip_prefix("/pages") {
            let next = rest.strip_prefix("?cursor=").map_or(1, |page| page.parse::<u8>().unwrap() + 1);
            head.body(json(json!({ "next": (next < 3).then(|| next.to_string()) })))
        } else if request.method == Method::GET {
            let ids = self.applied.lock().get(&request.target).cloned().unwrap_or_default();
            head.body(json(ids.iter().map(|id| json!({ "id": id })).collect()))
        } else {
            let id = header("traceparent").unwrap().parse().unwrap();
            // A write by way of `/actions` says only in `Location` what it has changed.
            let path = request.target.trim_start_matches("/actions");
            self.applied.lock().entry(path.into()).or_default().insert(id);
            if path != request.target {
                // The head comes at once, since a stop before it would leave no way to know what has changed.
                let cut = Err::<Frame<Bytes>, _>(FetchError::new(FetchErrorKind::Incomplete, "scripted"));
                let body = BoxBody::new(StreamBody::new(futures_util::stream::iter([cut])));
                return Ok(head.header("location", path).body(body).unwrap());
            }
            head.status(201).body(json(json!({ "id": id })))
        };
        self.pause().await;
        Ok(response.unwrap())
    }
}
