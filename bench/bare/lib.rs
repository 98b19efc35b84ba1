//! What the two minimal proxies share: their [`Arguments`], the listener, and the [`Upstream`]'s connections.

mod batch;
mod upstream;

use std::error::Error;
use std::task::{Context, Waker};

use hyper::body::{Body, Bytes, Incoming};
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

pub use self::upstream::Upstream;

pub type BoxError = Box<dyn Error + Send + Sync>;
pub type Result<T> = std::result::Result<T, BoxError>;

/// About as many 1 KiB responses as fit in Staleway's default memory.
pub const MAX_ENTRIES: usize = 120_000;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `LISTEN UPSTREAM pass|cache|cache-h2|cache-large [CA]`
///
/// `cache-h2` is for HTTP/2 clients, and `cache-large` for responses that are too large to be sent in batches.
/// With a CA file the upstream is reached over TLS.
pub struct Arguments {
    listen: String,
    upstream: String,
    pub mode: String,
    ca: Option<String>,
}

impl Arguments {
    pub fn read() -> Result<Self> {
        let mut words = std::env::args().skip(1);
        let (Some(listen), Some(upstream), Some(mode)) = (words.next(), words.next(), words.next()) else {
            return Err("arguments: LISTEN UPSTREAM pass|cache|cache-h2|cache-large [CA]".into());
        };
        Ok(Self { listen, upstream, mode, ca: words.next() })
    }
}

/// Answers every request by `answer`. Without `max_headers`, hyper takes 100.
pub async fn serve<F, B>(
    arguments: &Arguments,
    max_headers: Option<usize>,
    answer: impl Fn(Request<Incoming>) -> F + Copy + Send + 'static,
) -> Result<()>
where
    F: Future<Output = Result<Response<B>>> + Send + 'static,
    B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    let listener = TcpListener::bind(&arguments.listen).await?;
    let mut http1 = http1::Builder::new();
    if let Some(max_headers) = max_headers {
        http1.max_headers(max_headers);
    }
    let service = service_fn(answer);
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        if arguments.mode == "cache-large" {
            tokio::spawn(http1.serve_connection(TokioIo::new(stream), service));
            continue;
        }
        let io = TokioIo::new(batch::batched(stream));
        if arguments.mode == "cache-h2" {
            tokio::spawn(http2::Builder::new(EagerExecutor).serve_connection(io, service));
        } else {
            tokio::spawn(http1.serve_connection(io, service));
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
