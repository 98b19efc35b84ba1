//! HTTP/2 upstreams that limit their streams and refuse requests.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use h2::Reason;
use tokio::runtime::{Builder, Runtime};

use crate::support::*;
use crate::tls::authority::Authority;
use crate::tls::mirror::Mirror;

/// A cleartext HTTP/2 server with a limit of four streams, which the proxy reaches by gRPC's prior knowledge.
/// It keeps `/open` open, refuses `/refused` twice, breaks off `/broken`, and echoes any other request's body.
struct Server {
    rig: Rig,
    connections: Arc<AtomicUsize>,
    requests: Arc<AtomicUsize>,
    _runtime: Runtime,
}

impl Server {
    fn start() -> Self {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().expect("a runtime");
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).expect("a port");
        let address = listener.local_addr().expect("an address");
        let connections = Arc::new(AtomicUsize::new(0));
        let requests = Arc::new(AtomicUsize::new(0));
        let counts = (Arc::clone(&connections), Arc::clone(&requests));
        runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                counts.0.fetch_add(1, Relaxed);
                tokio::spawn(serve(socket, Arc::clone(&counts.1)));
            }
        });
        let rig = Rig::from_toml(&format!("workers = 1\n[upstreams.api]\nurl = 'http://{address}'"));
        Self { rig, connections, requests, _runtime: runtime }
    }

    fn post(&self, path: &str) -> Request {
        self.rig.request("POST", path).header("Content-Type", "application/grpc").body("ping")
    }
}

async fn serve(socket: tokio::net::TcpStream, requests: Arc<AtomicUsize>) -> Result<(), h2::Error> {
    let mut connection =
        h2::server::Builder::new().max_concurrent_streams(4).handshake::<_, Bytes>(socket).await?;
    while let Some((request, mut respond)) = connection.accept().await.transpose()? {
        let earlier = requests.fetch_add(1, Relaxed);
        tokio::spawn(async move {
            let (head, mut body) = request.into_parts();
            let text = body.data().await.transpose()?.unwrap_or_default();
            match head.uri.path() {
                "/refused" if earlier < 2 => respond.send_reset(Reason::REFUSED_STREAM),
                "/broken" => respond.send_reset(Reason::INTERNAL_ERROR),
                path => {
                    let mut stream = respond.send_response(http::Response::new(()), false)?;
                    stream.send_data(text, path != "/open")?;
                    std::future::poll_fn(|cx| stream.poll_reset(cx)).await?;
                }
            }
            Ok::<_, h2::Error>(())
        });
    }
    Ok(())
}

#[test]
fn a_connection_at_its_stream_limit_makes_the_pool_open_another() {
    let server = Server::start();
    let mut open: Vec<_> = (0..12).map(|_| server.post("/open").start()).collect();
    open.iter_mut().for_each(|stream| stream.has_received("ping"));
    server.post("/quick").send().is(200, "ping");
    let connections = server.connections.load(Relaxed);
    assert!((4..=6).contains(&connections), "{connections} connections");
}

#[test]
fn a_write_is_sent_again_only_if_it_was_not_processed() {
    let server = Server::start();
    server.post("/refused").send().is(200, "ping");
    server.post("/broken").send().status(502);
    assert_eq!((server.requests.load(Relaxed), server.connections.load(Relaxed)), (4, 1));
}

#[test]
fn http2_can_be_turned_off() {
    let ca = Authority::new("ca");
    let mirror = Mirror::https(&ca.issue("localhost"));
    let port = mirror.addr.port();
    let rig = Rig::from_toml(&format!(
        "[upstreams.api]\nurl = 'https://localhost:{port}'\nhttp2 = false\n{}",
        ca.ca_file()
    ));
    rig.get("/").send().has("x-version", "HTTP/1.1");
}
