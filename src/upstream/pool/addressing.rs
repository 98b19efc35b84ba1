//! `Addressing` writes the host into a request, in the form that its connection needs. Under TLS that form
//! is known only after the handshake.
//!
//! The host is the request's `Host` header if it has one, and else the upstream's name. It never decides
//! where the request goes. A request that one connection did not send can be addressed again for another.

use http::header::{HOST, PROXY_AUTHORIZATION};
use http::uri::{Authority, Scheme};
use http::{HeaderValue, Request, Uri};
use thread_local::ThreadLocal;

use crate::policy::Endpoint;

pub struct Addressing {
    endpoint: Endpoint,
    /// Each thread has a copy, because every request changes the name's reference count.
    names: ThreadLocal<UpstreamName>,
}

struct UpstreamName {
    authority: Authority,
    host: HeaderValue,
}

impl Addressing {
    pub fn new(endpoint: &Endpoint) -> Self {
        Self { endpoint: endpoint.clone(), names: ThreadLocal::new() }
    }

    /// Origin form: a path, and the host in `Host`.
    pub fn for_http1<B>(&self, request: &mut Request<B>) -> http::Result<()> {
        if let Some(authority) = request.uri().authority() {
            // It was addressed for an HTTP/2 connection before.
            let host = HeaderValue::from_str(authority.as_str())?;
            request.headers_mut().insert(HOST, host);
            let path = request.uri().path_and_query().cloned();
            *request.uri_mut() = path.map(Uri::from).unwrap_or_default();
        }
        self.add_host(request)
    }

    /// Absolute form. The proxy connects to the URI's host, so that is always the upstream's own name.
    pub fn for_forward_proxy<B>(
        &self,
        request: &mut Request<B>,
        authorization: Option<&HeaderValue>,
    ) -> http::Result<()> {
        self.add_host(request)?;
        if let Some(authorization) = authorization {
            request.headers_mut().insert(PROXY_AUTHORIZATION, authorization.clone());
        }
        self.set_authority(request, self.name()?.authority.clone())
    }

    /// The host goes into the URI, from which hyper makes `:authority`, and there is no `Host`.
    pub fn for_http2<B>(&self, request: &mut Request<B>) -> http::Result<()> {
        if request.uri().authority().is_some() {
            return Ok(());
        }
        let authority = match request.headers_mut().remove(HOST) {
            Some(host) => Authority::try_from(host.as_bytes())?,
            None => self.name()?.authority.clone(),
        };
        self.set_authority(request, authority)
    }

    fn add_host<B>(&self, request: &mut Request<B>) -> http::Result<()> {
        let name = self.name()?;
        request.headers_mut().entry(HOST).or_insert_with(|| name.host.clone());
        Ok(())
    }

    fn set_authority<B>(&self, request: &mut Request<B>, authority: Authority) -> http::Result<()> {
        let mut parts = std::mem::take(request.uri_mut()).into_parts();
        parts.scheme = Some(if self.endpoint.tls { Scheme::HTTPS } else { Scheme::HTTP });
        parts.authority = Some(authority);
        *request.uri_mut() = Uri::from_parts(parts)?;
        Ok(())
    }

    fn name(&self) -> http::Result<&UpstreamName> {
        self.names.get_or_try(|| {
            let name = self.endpoint.authority.as_str();
            Ok(UpstreamName { authority: name.parse()?, host: name.parse()? })
        })
    }
}
