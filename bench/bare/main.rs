//! `bare LISTEN UPSTREAM pass|cache|cache-h2|cache-large [CA]`: the least that a proxy on Staleway's libraries can do.
//! It has no route, forwarding header, freshness, coalescing, time limit or count, so its cost is the floor under
//! Staleway's.
//!
//! `pass` hands each request and response on as it is. `cache` keeps every response in moka under its path.
//! `cache-h2` does that for HTTP/2 clients, and `cache-large` for responses that are too large to be sent in batches.
//! With a CA file the upstream is reached over TLS.

mod batch;

use std::cell::RefCell;
use std::error::Error;
use std::sync::Arc;
use std::task::{Context, Waker};

use http_body_util::{BodyExt, Either, Full};
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1::{self as client, SendRequest};
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper::{HeaderMap, Request, Response};
use hyper_util::rt::TokioIo;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// About as many 1 KiB responses as fit in Staleway's default memory.
const MAX_ENTRIES: u64 = 120_000;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

thread_local! {
    static KEPT: RefCell<Vec<SendRequest<Incoming>>> = const { RefCell::new(Vec::new()) };
}

struct Proxy {
    upstream: String,
    tls: Option<TlsConnector>,
    cache: Option<Cache<String, Arc<(HeaderMap, Bytes)>>>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [listen, upstream, mode, ca @ ..] = arguments.as_slice() else {
        return Err("usage: bare LISTEN UPSTREAM pass|cache|cache-h2|cache-large [CA]".into());
    };
    let tls = ca.first().map(|path| connector(path)).transpose()?;
    // Once it is full, moka's default policy would turn new responses away, and so store nothing.
    let cache = (mode != "pass")
        .then(|| Cache::builder().max_capacity(MAX_ENTRIES).eviction_policy(EvictionPolicy::lru()).build());
    let proxy = &*Box::leak(Box::new(Proxy { upstream: upstream.clone(), tls, cache }));
    let listener = TcpListener::bind(listen).await?;
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let service = service_fn(move |request| proxy.answer(request));
        if mode == "cache-large" {
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
            continue;
        }
        let io = TokioIo::new(batch::batched(stream));
        if mode == "cache-h2" {
            tokio::spawn(http2::Builder::new(EagerExecutor).serve_connection(io, service));
        } else {
            tokio::spawn(http1::Builder::new().serve_connection(io, service));
        }
    }
}

/// Gives an HTTP/2 stream a task only if it has to wait, as Staleway does.
#[derive(Clone)]
struct EagerExecutor;

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for EagerExecutor {
    fn execute(&self, future: F) {
        let mut future = Box::pin(future);
        if future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            tokio::spawn(future);
        }
    }
}

#[expect(deprecated, reason = "it is the provider that Staleway uses")]
fn connector(ca: &str) -> Result<TlsConnector> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(ca)?)?;
    let builder = ClientConfig::builder_with_provider(Arc::new(ring::default_provider()))
        .with_safe_default_protocol_versions()?;
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()).into())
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
        request.headers_mut().insert("host", self.upstream.parse()?);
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
        let idle = KEPT
            .with_borrow_mut(|kept| Some(kept.swap_remove(kept.iter().rposition(SendRequest::is_ready)?)));
        let mut sender = match idle {
            Some(sender) => sender,
            None => Box::pin(self.connect()).await?,
        };
        let response = sender.send_request(request).await?;
        KEPT.with_borrow_mut(|kept| kept.push(sender));
        Ok(response)
    }

    async fn connect(&self) -> Result<SendRequest<Incoming>> {
        let stream = TcpStream::connect(&self.upstream).await?;
        stream.set_nodelay(true)?;
        match &self.tls {
            Some(tls) => handshake(tls.connect(stream.peer_addr()?.ip().into(), stream).await?).await,
            None => handshake(stream).await,
        }
    }
}

async fn handshake(
    io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<SendRequest<Incoming>> {
    let (sender, connection) = client::Builder::new().writev(false).handshake(TokioIo::new(io)).await?;
    tokio::spawn(connection);
    Ok(sender)
}
