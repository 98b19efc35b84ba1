//! The [`Recorder`] takes exchanges from the workers, and hands them to the `Writer` on a thread of its own.
//!
//! A [`Ticket`] is one exchange in progress. It fixes the exchange's place in its test's sequence when the request
//! arrives, and submits what it has when it is dropped, so that a stream that the shutdown cuts off is not lost.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant, SystemTime};
use std::{io, thread};

use http::{HeaderValue, StatusCode, header};
use parking_lot::Mutex;

use super::capture::{self, Collector, RawRequest, RawResponse};
use super::matching::variables;
use super::model::Headers;
use super::plan::Exchange;
use super::writer::Writer;

/// The most memory that a run's exchanges may take.
const MAX_HELD: usize = 1 << 30;
/// After a pass, the writer rests this many times as long as the pass took.
const REST_FACTOR: u32 = 4;

pub struct Recorder {
    queue: mpsc::Sender<Message>,
    thread: Mutex<Option<thread::JoinHandle<Writer>>>,
    next_order: AtomicU64,
    held: AtomicUsize,
    pub open_tickets: AtomicUsize,
    pub recorded: AtomicUsize,
    /// The exchanges that had no response, or that could not be kept.
    pub lost: Arc<AtomicUsize>,
}

enum Message {
    Exchange { test: String, order: u64, exchange: Box<Exchange> },
    Finish,
}

pub struct Ticket {
    recorder: Arc<Recorder>,
    test: String,
    order: u64,
    arrived: u64,
    /// `None` once it has been submitted.
    request: Option<RawRequest>,
    pub response: Option<PartialResponse>,
}

pub struct PartialResponse {
    pub status: StatusCode,
    pub headers: Headers,
    pub body: Collector,
    pub truncated: bool,
}

impl Recorder {
    pub fn start(writer: Writer) -> io::Result<Arc<Self>> {
        let (queue, messages) = mpsc::channel();
        let lost = Arc::new(AtomicUsize::new(0));
        let thread_lost = Arc::clone(&lost);
        let thread = thread::Builder::new().name("recorder".into());
        let thread = thread.spawn(move || keep_writing(writer, &messages, &thread_lost))?;
        Ok(Arc::new(Self {
            queue,
            thread: Mutex::new(Some(thread)),
            next_order: AtomicU64::new(0),
            held: AtomicUsize::new(0),
            open_tickets: AtomicUsize::new(0),
            recorded: AtomicUsize::new(0),
            lost,
        }))
    }

    /// `None` if the run holds too much already.
    pub fn begin(self: &Arc<Self>, test: String, request: RawRequest) -> Option<Ticket> {
        if self.held.load(Relaxed) > MAX_HELD {
            self.lost.fetch_add(1, Relaxed);
            return None;
        }
        let weight = size_of::<Exchange>() + test.len() + request.target.len();
        self.held.fetch_add(weight + capture::weight(&request.headers, &request.body), Relaxed);
        self.open_tickets.fetch_add(1, Relaxed);
        Some(Ticket {
            recorder: Arc::clone(self),
            test,
            order: self.next_order.fetch_add(1, Relaxed),
            arrived: variables::epoch_seconds(SystemTime::now()),
            request: Some(request),
            response: None,
        })
    }

    /// Makes the final pass. `None` if that has been done, or the writer's thread has panicked.
    pub fn finish(&self) -> Option<Writer> {
        let _ = self.queue.send(Message::Finish);
        let mut writer = self.thread.lock().take()?.join().ok()?;
        writer.pass(true);
        Some(writer)
    }
}

fn keep_writing(mut writer: Writer, messages: &mpsc::Receiver<Message>, lost: &AtomicUsize) -> Writer {
    let mut rested = Instant::now();
    let mut has_news = false;
    loop {
        let wait = if has_news { rested.saturating_duration_since(Instant::now()) } else { Duration::MAX };
        match messages.recv_timeout(wait) {
            Ok(Message::Exchange { test, order, exchange }) => {
                has_news = true;
                if let Err(error) = writer.add(test, order, *exchange) {
                    tracing::warn!(
                        "an exchange is not recorded, since its large body cannot be read: {error}"
                    );
                    lost.fetch_add(1, Relaxed);
                }
            }
            Err(mpsc::RecvTimeoutError::Timeout) => {
                let began = Instant::now();
                writer.pass(false);
                has_news = false;
                rested = Instant::now() + began.elapsed() * REST_FACTOR;
            }
            Ok(Message::Finish) | Err(mpsc::RecvTimeoutError::Disconnected) => return writer,
        }
    }
}

impl Ticket {
    /// Submits a request that an old recording has answered. It shows which recorded secret each of this run's is.
    pub fn submit_replayed(mut self) {
        self.submit(None);
    }

    /// Notes the token that was sent in the place of the client's. The config sets that header, so it is not written.
    pub fn note_configured_token(&mut self, token: &HeaderValue) {
        if let Some(request) = &mut self.request {
            request.headers.0.push((header::AUTHORIZATION, String::from_utf8_lossy(token.as_bytes()).into()));
        }
    }

    fn submit(&mut self, response: Option<RawResponse>) {
        let Some(request) = self.request.take() else { return };
        let exchange = Box::new(Exchange { request, response, arrived: self.arrived });
        let message = Message::Exchange { test: std::mem::take(&mut self.test), order: self.order, exchange };
        // The writer is gone only after the run has ended.
        let _ = self.recorder.queue.send(message);
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if let Some(PartialResponse { status, headers, body, truncated }) = self.response.take() {
            match body.finish() {
                Ok(body) => {
                    self.recorder.held.fetch_add(capture::weight(&headers, &body), Relaxed);
                    self.recorder.recorded.fetch_add(1, Relaxed);
                    self.submit(Some(RawResponse { status, headers, body, truncated }));
                }
                Err(error) => tracing::warn!("{}", capture::file_error(error)),
            }
        }
        if self.request.is_some() {
            self.recorder.lost.fetch_add(1, Relaxed);
        }
        self.recorder.open_tickets.fetch_sub(1, Relaxed);
    }
}
