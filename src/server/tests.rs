//! The time limits, in virtual time, on a real worker with socket pairs for clients.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::stream::{iter, repeat_with};
use http_body::Frame;
use http_body_util::{BodyExt, Empty, StreamBody};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::sync::oneshot;
use tokio::time::{Instant, interval, sleep};

use super::conn_limit::ConnLimiter;
use super::socket::Socket;
use super::worker::{WorkerMessage, run_worker};
use super::*;
use crate::model::{BoxBody, FetchErrorKind, whole};

async fn answer(request: Request<Incoming>) -> Result<Response<BoxBody>, Infallible> {
    let chunk = || Ok(Frame::data(Bytes::from_static(&[b'x'; 16_384])));
    match request.uri().path() {
        "/endless" => return Ok(Response::new(StreamBody::new(repeat_with(chunk)).boxed_unsync())),
        "/broken" => {
            let failure = FetchError::new(FetchErrorKind::Incomplete, "truncated");
            return Ok(Response::new(StreamBody::new(iter([Err(failure)])).boxed_unsync()));
        }
        "/slow" => sleep(Duration::from_secs(300)).await,
        _ => {}
    }
    Ok(Response::new(whole("done".into())))
}

struct Rig {
    messages: UnboundedSender<WorkerMessage>,
    /// Resolves when the connection's handler is dropped.
    closed: oneshot::Receiver<()>,
    start: Instant,
}

impl Rig {
    async fn sending(request: &str) -> (Self, UnixStream) {
        // Paused time jumps to the next timer even while a socket is ready. This keeps the jumps short.
        tokio::spawn(async {
            let mut ticks = interval(Duration::from_millis(20));
            loop {
                ticks.tick().await;
            }
        });
        let (messages, inbox) = unbounded_channel();
        let (alive, closed) = oneshot::channel();
        let alive = parking_lot::Mutex::new(Some(alive));
        tokio::spawn(run_worker(inbox, None, ConnLimiter::new(1), Default::default(), move |_| {
            let alive = alive.lock().take();
            move |request| {
                let _owned_by_the_handler = &alive;
                answer(request)
            }
        }));
        let (mut client, server) = UnixStream::pair().unwrap();
        client.write_all(request.as_bytes()).await.unwrap();
        assert!(messages.send(WorkerMessage::Serve(Socket::Unix(server), None)).is_ok());
        (Self { messages, closed, start: Instant::now() }, client)
    }

    async fn closes_after(self, seconds: u64) {
        let _ = tokio::time::timeout(Duration::from_secs(1000), self.closed).await;
        let lasted = self.start.elapsed().as_secs();
        assert!((seconds..=seconds + 4).contains(&lasted), "closed after {lasted} s, not {seconds}");
    }
}

async fn rest(mut client: UnixStream) -> String {
    let mut text = String::new();
    client.read_to_string(&mut text).await.unwrap();
    text
}

#[tokio::test(start_paused = true)]
async fn a_silent_client_gets_the_time_for_a_head() {
    let (rig, _client) = Rig::sending("").await;
    rig.closes_after(20).await;
}

#[tokio::test(start_paused = true)]
async fn a_connection_over_the_limit_is_not_waited_for() {
    let (rig, _served) = Rig::sending("").await;
    let (silent, server) = UnixStream::pair().unwrap();
    assert!(rig.messages.send(WorkerMessage::Serve(Socket::Unix(server), None)).is_ok());
    assert_eq!(rest(silent).await, "");
    assert!((2..=3).contains(&rig.start.elapsed().as_secs()));
}

#[tokio::test(start_paused = true)]
async fn trickling_a_later_head_does_not_extend_its_time() {
    let (rig, mut client) = Rig::sending("GET / HTTP/1.1\r\n\r\n").await;
    sleep(Duration::from_secs(50)).await;
    tokio::spawn(async move {
        while client.write_all(b"G").await.is_ok() {
            sleep(Duration::from_secs(3)).await;
        }
    });
    rig.closes_after(50 + 20).await;
}

#[tokio::test(start_paused = true)]
async fn idle_time_starts_after_the_response_however_slow() {
    let (rig, client) = Rig::sending("GET /slow HTTP/1.1\r\n\r\n").await;
    rig.closes_after(300 + 120).await;
    assert!(rest(client).await.ends_with("done"));
}

#[tokio::test(start_paused = true)]
async fn a_reader_is_dropped_only_once_it_stalls() {
    let (rig, mut client) = Rig::sending("GET /endless HTTP/1.1\r\n\r\n").await;
    for _ in 0..2 {
        sleep(Duration::from_secs(50)).await;
        client.read_exact(&mut vec![0; 400_000]).await.unwrap();
    }
    rig.closes_after(100 + 60).await;
}

#[tokio::test(start_paused = true)]
async fn a_response_that_is_held_back_outlasts_the_failure_of_the_next() {
    let (ours, mut client) = UnixStream::pair().unwrap();
    ours.writable().await.unwrap();
    while ours.try_write(&[b'x'; 1000]).is_ok() {}
    client.write_all(b"GET / HTTP/1.1\r\n\r\nGET /broken HTTP/1.1\r\n\r\n").await.unwrap();
    let (messages, inbox) = unbounded_channel();
    assert!(messages.send(WorkerMessage::Serve(Socket::Unix(ours), None)).is_ok());
    tokio::spawn(run_worker(inbox, None, ConnLimiter::new(1), Default::default(), |_| answer));
    sleep(Duration::from_secs(5)).await;
    assert!(rest(client).await.contains("\r\n\r\ndone"));
}

#[tokio::test(start_paused = true)]
async fn an_http2_reader_stalls_by_closing_its_window() {
    let (rig, client) = Rig::sending("").await;
    let mut builder = hyper::client::conn::http2::Builder::new(TokioExecutor::new());
    let handshake = builder.initial_stream_window_size(1000).handshake(TokioIo::new(client));
    let (mut sender, connection) = handshake.await.unwrap();
    tokio::spawn(connection);
    let request = Request::get("http://test/endless").body(Empty::<Bytes>::new()).unwrap();
    let _unread = sender.send_request(request).await.unwrap();
    rig.closes_after(60).await;
}

#[tokio::test(start_paused = true)]
async fn a_preface_may_arrive_in_pieces() {
    let (_rig, mut client) = Rig::sending("PRI * HT").await;
    sleep(Duration::from_secs(1)).await;
    client.write_all(b"TP/2.0\r\n\r\nSM\r\n\r\n").await.unwrap();
    let mut frame_head = [0; 9];
    client.read_exact(&mut frame_head).await.unwrap();
    assert_eq!(frame_head[3], 4, "a SETTINGS frame");
}

#[tokio::test(start_paused = true)]
async fn shutdown_answers_a_request_that_was_only_just_accepted() {
    let (rig, client) = Rig::sending("GET /slow HTTP/1.1\r\n\r\n").await;
    assert!(rig.messages.send(WorkerMessage::Stop(Duration::from_secs(400))).is_ok());
    rig.closes_after(300).await;
    let response = rest(client).await;
    assert!(response.contains("connection: close") && response.ends_with("done"), "{response}");
}

#[tokio::test(start_paused = true)]
async fn shutdown_gives_up_at_its_deadline() {
    let (messages, inbox) = unbounded_channel();
    let (mut client, server) = UnixStream::pair().unwrap();
    client.write_all(b"GET /slow HTTP/1.1\r\n\r\n").await.unwrap();
    server.readable().await.unwrap();
    assert!(messages.send(WorkerMessage::Serve(Socket::Unix(server), None)).is_ok());
    assert!(messages.send(WorkerMessage::Stop(Duration::from_secs(25))).is_ok());
    let start = Instant::now();
    run_worker(inbox, None, ConnLimiter::new(1), Default::default(), |_| answer).await;
    assert_eq!(start.elapsed().as_secs(), 25);
}

#[tokio::test(start_paused = true)]
async fn a_refused_upload_is_heard_out_across_a_gap() {
    let (_rig, mut client) = Rig::sending("POST / HTTP/1.1\r\ncontent-length: 100\r\n\r\nstart").await;
    let mut reply = String::new();
    client.read_to_string(&mut reply).await.unwrap();
    assert!(reply.ends_with("done"), "{reply}");
    sleep(Duration::from_secs(1)).await;
    client.write_all(b"more").await.unwrap();
    sleep(Duration::from_secs(10)).await;
    client.write_all(b"more").await.unwrap_err();
}

/// An HTTP/2 client that asks for `path`, reads at most 1,000 bytes of the response, and pings every ten seconds.
async fn pinging_client(path: &str) -> (Rig, impl Sized) {
    let (rig, client) = Rig::sending("").await;
    let handshake = h2::client::Builder::new().initial_window_size(1000).handshake::<_, Bytes>(client);
    let (mut sender, mut connection) = handshake.await.unwrap();
    let mut pings = connection.ping_pong().unwrap();
    tokio::spawn(connection);
    tokio::spawn(async move {
        while pings.ping(h2::Ping::opaque()).await.is_ok() {
            sleep(Duration::from_secs(10)).await;
        }
    });
    let request = Request::get(format!("http://test{path}")).body(()).unwrap();
    let response = sender.send_request(request, true).unwrap().0.await.unwrap();
    (rig, (sender, response))
}

#[tokio::test(start_paused = true)]
async fn pings_keep_neither_a_stalled_nor_an_idle_connection_open() {
    let (rig, _client) = pinging_client("/endless").await;
    rig.closes_after(60).await;
    let (rig, _client) = pinging_client("/").await;
    rig.closes_after(120).await;
}
