//! [`Limit`] is the layer that holds a call until its upstream's limits allow it.

use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::{BoxFuture, Either};
use http_body_util::BodyExt;
use tower::{Service, ServiceExt};

use super::{Permit, Priority};
use crate::cache::origin::{OriginRequest, OriginResponse, Purpose};
use crate::model::FetchError;

/// How a call gets past the limits.
pub enum Admission {
    /// It has already been through the queue.
    Granted(Permit),
    /// It queues, and fails if that would take longer than this.
    Queue { max_wait: Duration },
}

#[derive(Clone)]
pub struct Limit<S> {
    inner: S,
}

impl<S> Limit<S> {
    pub fn new(inner: S) -> Self {
        Self { inner }
    }
}

impl<S> Service<OriginRequest> for Limit<S>
where
    S: Service<OriginRequest, Response = OriginResponse, Error = FetchError, Future: Send>
        + Clone
        + Send
        + 'static,
{
    type Response = OriginResponse;
    type Error = FetchError;
    type Future = Either<S::Future, BoxFuture<'static, Result<OriginResponse, FetchError>>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), FetchError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut call: OriginRequest) -> Self::Future {
        if !call.request.backend.limits.is_limited(&call.request.policy) {
            return Either::Left(self.inner.call(call));
        }
        let inner = self.inner.clone();
        Either::Right(Box::pin(async move {
            let request = &call.request;
            let mut permit = match &mut call.admission {
                Admission::Granted(permit) => std::mem::take(permit),
                Admission::Queue { max_wait } => {
                    let priority = if call.purpose == Purpose::Refresh {
                        Priority::Background
                    } else {
                        Priority::Client
                    };
                    request
                        .backend
                        .limits
                        .admit(&request.policy, priority, *max_wait, &request.redis_budget)
                        .await?
                }
            };
            permit.count_call(request.backend.now());
            let OriginResponse { response, request_time } = inner.oneshot(call).await?;
            // The call counts as running until its body is dropped, and the permit with it.
            let hold_permit = move |failure| {
                let _running = &permit;
                failure
            };
            let response = response.map(|body| body.map_err(hold_permit).boxed_unsync());
            Ok(OriginResponse { response, request_time })
        }))
    }
}
