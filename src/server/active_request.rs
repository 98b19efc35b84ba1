//! `ActiveRequest` wraps a response's future and then its body, so that the connection's `ConnState` counts
//! the request as open from its arrival to the end of its response.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use http::Response;
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;

use super::conn_state::ConnState;

/// Counts as one of the connection's open requests until it is dropped.
struct OpenRequest {
    state: Arc<ConnState>,
    /// The body has given hyper a chunk, and hyper has not asked for the next one.
    backed_up: bool,
}

impl OpenRequest {
    fn set_backed_up(&mut self, backed_up: bool) {
        self.state.backed_up.add(i32::from(backed_up) - i32::from(self.backed_up));
        self.backed_up = backed_up;
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        self.set_backed_up(false);
        self.state.open_requests.add(-1);
    }
}

pin_project! {
    /// Wraps the response's future, and then its body.
    pub struct ActiveRequest<T> {
        #[pin]
        inner: T,
        request: Option<OpenRequest>,
    }
}

impl<T> ActiveRequest<T> {
    pub fn new(inner: T, state: &Arc<ConnState>) -> Self {
        state.note_request();
        Self { inner, request: Some(OpenRequest { state: state.clone(), backed_up: false }) }
    }
}

impl<B, E, F: Future<Output = Result<Response<B>, E>>> Future for ActiveRequest<F> {
    type Output = Result<Response<ActiveRequest<B>>, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let response = ready!(this.inner.poll(cx))?;
        let request = this.request.take();
        if let Some(OpenRequest { state, .. }) = &request {
            state.interim.close(!state.mid_write.get());
        }
        Poll::Ready(Ok(response.map(|inner| ActiveRequest { inner, request })))
    }
}

impl<B: Body> Body for ActiveRequest<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let this = self.project();
        let polled = this.inner.poll_frame(cx);
        if let Some(request) = this.request {
            request.set_backed_up(polled.is_ready());
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}
