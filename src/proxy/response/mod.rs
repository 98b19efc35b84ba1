//! The steps that a response takes after the cache.
//!
//! `deliver` fits a cached response to the client's request, and `problem` turns an error into a response. Both
//! give a `ProxyResponse`, which `finalize` logs and completes with `Cache-Status`. The services return it in a
//! [`ResponseFuture`].

pub mod body;
mod body_urls;
mod cache_status;
pub mod deliver;
pub mod finalize;
pub mod problem;

use std::convert::Infallible;
use std::future::{Ready, ready};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Either};
use http::Response;

use self::body::ProxyBody;

type ServiceResult = Result<Response<ProxyBody>, Infallible>;

/// The future of the proxy's services. A response that is ready at once, such as a hit, is not boxed.
pub type ResponseFuture = Either<Ready<ServiceResult>, BoxFuture<'static, ServiceResult>>;

pub fn respond_now(response: Response<ProxyBody>) -> ResponseFuture {
    Either::Left(ready(Ok(response)))
}

pub fn respond_later(response: impl Future<Output = Response<ProxyBody>> + Send + 'static) -> ResponseFuture {
    Either::Right(Box::pin(response.map(Ok)))
}
