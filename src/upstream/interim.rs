//! An [`InterimWatch`] follows the 1xx responses to one request. Each restarts the request's timeout, a 100 releases
//! a body that was waiting for it, and the others go to the client if it is to have them.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, StatusCode, header};
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, Sleep, timeout};

use super::request_body::{IdleTimeout, OutgoingBody};
use crate::model::{BoxBody, FetchError, InterimSender};

/// An upstream that ignores `Expect` waits for the body, so it is sent after this long (RFC 9110, 10.1.1).
const CONTINUE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct InterimWatch {
    latest: Mutex<Option<Instant>>,
    continued: Notify,
}

impl InterimWatch {
    /// Has hyper report the 1xx responses to `request`.
    pub fn follow(self: &Arc<Self>, request: &mut Request<OutgoingBody>) {
        if request.headers().contains_key(header::EXPECT)
            && let OutgoingBody::Streaming(body, _) = request.body_mut()
        {
            let watch = Arc::clone(self);
            let wait = async move {
                let _ = timeout(CONTINUE_TIMEOUT, watch.continued.notified()).await;
            };
            *body = BoxBody::new(HeldBody { wait: Some(Box::pin(wait)), body: std::mem::take(body) });
        }
        let watch = Arc::clone(self);
        let client = request.extensions_mut().remove::<InterimSender>();
        hyper::ext::on_informational(request, move |response| {
            *watch.latest.lock() = Some(Instant::now());
            if response.status() == StatusCode::CONTINUE {
                // The listener sends the client its 100 when the body is first read.
                watch.continued.notify_one();
            } else if let Some(client) = &client {
                client.send(response.status(), response.headers().clone());
            }
        });
    }

    /// Ready with the error once `timer` has run out, and neither an upload nor a 1xx response has extended it.
    pub fn poll_expired(
        &self,
        idle_timeout: &IdleTimeout,
        mut timer: Pin<&mut Sleep>,
        cx: &mut Context<'_>,
    ) -> Poll<FetchError> {
        loop {
            let failure = ready!(idle_timeout.poll_expired(timer.as_mut(), cx, "response"));
            let extended = self.latest.lock().map(|latest| idle_timeout.deadline(latest));
            match extended {
                Some(deadline) if deadline > timer.deadline() => timer.as_mut().reset(deadline),
                _ => return Poll::Ready(failure),
            }
        }
    }
}

/// A client's body that is not read until `wait` is over.
struct HeldBody {
    wait: Option<BoxFuture<'static, ()>>,
    body: BoxBody,
}

impl Body for HeldBody {
    type Data = Bytes;
    type Error = FetchError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, FetchError>>> {
        if let Some(wait) = &mut self.wait {
            ready!(wait.as_mut().poll(cx));
            self.wait = None;
        }
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
