//! `bare` is the least that a proxy on Staleway's libraries can do. It has no route, forwarding header, freshness,
//! coalescing, time limit or count, so its cost is that of the libraries and the kernel.
//!
//! In `pass` mode it hands each request and response on as it is. In the others it keeps every response in moka under
//! its path.

use std::sync::Arc;

use bare::{Arguments, MAX_ENTRIES, Result, Upstream};
use http_body_util::{BodyExt, Either, Empty, Full};
use hyper::body::{Bytes, Incoming};
use hyper::{HeaderMap, Request, Response};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

struct Proxy {
    upstream: Upstream,
    cache: Option<Cache<String, Arc<(HeaderMap, Bytes)>>>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments = Arguments::read()?;
    // Once it is full, moka's default policy would turn new responses away, and so store nothing.
    let builder = Cache::builder().max_capacity(MAX_ENTRIES as u64).eviction_policy(EvictionPolicy::lru());
    let cache = (arguments.mode != "pass").then(|| builder.build());
    let proxy = &*Box::leak(Box::new(Proxy { upstream: Upstream::new(&arguments, None)?, cache }));
    bare::serve(&arguments, None, move |request| proxy.answer(request)).await
}

impl Proxy {
    async fn answer(&self, request: Request<Incoming>) -> Result<Response<Either<Incoming, Full<Bytes>>>> {
        let Some(cache) = &self.cache else { return Ok(self.forward(request).await?.map(Either::Left)) };
        let stored = match cache.get(request.uri().path()) {
            Some(stored) => stored,
            None => Box::pin(self.fill(cache, request)).await?,
        };
        let mut response = Response::new(Either::Right(Full::new(stored.1.clone())));
        *response.headers_mut() = stored.0.clone();
        Ok(response)
    }

    async fn fill(
        &self,
        cache: &Cache<String, Arc<(HeaderMap, Bytes)>>,
        mut request: Request<Incoming>,
    ) -> Result<Arc<(HeaderMap, Bytes)>> {
        let path = request.uri().path().to_owned();
        // An HTTP/2 request has its host in its URI.
        *request.uri_mut() = path.parse()?;
        request.headers_mut().insert("host", self.upstream.host.clone());
        let (head, body) = self.forward(request).await?.into_parts();
        // Copies, since the originals would each keep a whole read buffer alive.
        let mut headers = HeaderMap::with_capacity(head.headers.len());
        for (name, value) in head.headers.iter().filter(|(name, _)| *name != "connection") {
            headers.append(name, value.as_bytes().try_into()?);
        }
        let stored = Arc::new((headers, Bytes::copy_from_slice(&body.collect().await?.to_bytes())));
        cache.insert(path, Arc::clone(&stored));
        Ok(stored)
    }

    async fn forward(&self, request: Request<Incoming>) -> Result<Response<Incoming>> {
        self.upstream.send(request.map(|_| Empty::new())).await
    }
}
