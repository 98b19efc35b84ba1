//! Tokens: the proxy's own (`auth`), and its clients' (`jwt`). Neither kind enters a cache key.
//!
//! Inside the cache, a request's `Authorization` holds a constant for `auth`, or a digest of verified claims for
//! `jwt`. [`Credentials`] is the tower layer that puts a real token in its place as the request leaves. The proxy's
//! own comes from a `TokenSource`, and a client's is the one that the `Verifier` took out. Each of the two has a
//! `Keeper`, a thread that renews the token or the keys, so that a hit never waits for that.

mod grant;
mod jwks;
mod keeper;
mod service_client;
mod token_source;
mod verifier;

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use tower::{Layer, ServiceExt};

use self::token_source::TokenSource;
pub use self::verifier::TokenCheck;
use self::verifier::Verifier;
use crate::cache::{ClientToken, Origin, OriginRequest};
use crate::model::{BoxBody, Clock, FetchError};
use crate::policy::Upstream;

/// What one upstream's `auth` or `jwt` keeps while the proxy runs.
#[derive(Clone)]
pub enum Credentials {
    Unchanged,
    Own(Arc<TokenSource>),
    Clients(Arc<Verifier>),
}

/// A response's extension: the `Authorization` that `auth` sent. A recording must not hold it, should it be echoed.
#[derive(Clone)]
pub struct SentToken(pub HeaderValue);

impl Credentials {
    /// `old` are the upstream and the credentials from before a reload. They stay if their settings have.
    pub fn new(upstream: &Arc<Upstream>, clock: &Arc<dyn Clock>, old: Option<(&Upstream, &Self)>) -> Self {
        if let Some((before, credentials)) = old
            && (&before.auth, &before.jwt) == (&upstream.auth, &upstream.jwt)
            && (&before.endpoint, &before.ca_file) == (&upstream.endpoint, &upstream.ca_file)
        {
            return credentials.clone();
        }
        match (&upstream.auth, &upstream.jwt) {
            (Some(auth), _) if !upstream.policy.offline => {
                Self::Own(Arc::new(TokenSource::start(upstream, auth, clock)))
            }
            (_, Some(jwt)) => {
                let before = if let Some((_, Self::Clients(before))) = old { Some(&**before) } else { None };
                Self::Clients(Arc::new(Verifier::start(upstream, jwt, clock, before)))
            }
            _ => Self::Unchanged,
        }
    }

    /// Under `jwt`, replaces a verified token in `headers` by what stands for its claims.
    #[inline]
    pub fn check(&self, headers: &mut HeaderMap) -> TokenCheck {
        if let Self::Clients(verifier) = self { verifier.check(headers) } else { TokenCheck::Absent }
    }

    /// As `check`, for headers from the config.
    pub fn trust(&self, headers: &mut HeaderMap) -> Option<ClientToken> {
        if let Self::Clients(verifier) = self { verifier.trust(headers) } else { None }
    }
}

impl Layer<Origin> for Credentials {
    type Service = Origin;

    fn layer(&self, inner: Origin) -> Origin {
        match self.clone() {
            Self::Unchanged => inner,
            Self::Own(source) => Origin::new(tower::service_fn(move |call| {
                send_with_own_token(inner.clone(), Arc::clone(&source), call)
            })),
            Self::Clients(_) => {
                Origin::new(tower::service_fn(move |call| send_with_clients_token(inner.clone(), call)))
            }
        }
    }
}

async fn send_with_own_token(
    inner: Origin,
    source: Arc<TokenSource>,
    call: OriginRequest,
) -> Result<Response<BoxBody>, FetchError> {
    let max_wait = call.request.timeout();
    let token = source.valid_token(max_wait).await?;
    let copy = call.try_clone();
    let response = send_noting_token(inner.clone(), call, &token.header).await?;
    if response.status() != StatusCode::UNAUTHORIZED {
        token.note_accepted();
        return Ok(response);
    }
    let renewed = source.renew_after_refusal(&token, max_wait).await;
    // A 401 says that nothing was done, so even a write can be sent again.
    let Some(copy) = copy else { return Ok(response) };
    let Some(token) = renewed? else { return Ok(response) };
    drop(response);
    let response = send_noting_token(inner, copy, &token.header).await?;
    if response.status() != StatusCode::UNAUTHORIZED {
        token.note_accepted();
    }
    Ok(response)
}

async fn send_noting_token(
    inner: Origin,
    call: OriginRequest,
    token: &HeaderValue,
) -> Result<Response<BoxBody>, FetchError> {
    let mut response = inner.oneshot(authorized(call, token)).await?;
    response.extensions_mut().insert(SentToken(token.clone()));
    Ok(response)
}

async fn send_with_clients_token(
    inner: Origin,
    call: OriginRequest,
) -> Result<Response<BoxBody>, FetchError> {
    let request = Arc::clone(&call.request);
    let Some(token) = &request.client_token else { return inner.oneshot(call).await };
    let response = inner.oneshot(authorized(call, &token.header)).await?;
    if response.status() == StatusCode::UNAUTHORIZED {
        request.note_refusal();
    }
    Ok(response)
}

fn authorized(mut call: OriginRequest, token: &HeaderValue) -> OriginRequest {
    let headers = call.changed_headers.get_or_insert_with(|| call.request.headers.clone());
    headers.insert(header::AUTHORIZATION, token.clone());
    call
}
