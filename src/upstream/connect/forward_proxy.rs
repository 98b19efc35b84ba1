//! A `ForwardProxy` is the proxy that `HTTPS_PROXY`, `HTTP_PROXY` or `ALL_PROXY` names for an upstream, unless
//! `NO_PROXY` exempts it. hyper-util matches the variables and makes the `CONNECT` request.

use std::future::{Ready, ready};
use std::task::{Context, Poll};

use http::uri::Authority;
use http::{HeaderValue, Uri};
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::proxy::matcher::Matcher;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tower::Service;

use super::own_listener::is_own_listener;
use super::tcp::bare_host;
use crate::model::{FetchError, FetchErrorKind};
use crate::tls::SetupError;

/// curl's port for a proxy URL that names none.
pub const DEFAULT_PORT: u16 = 1080;

pub struct ForwardProxy {
    /// Holds no credentials.
    pub authority: Authority,
    pub authorization: Option<HeaderValue>,
    upstream: Uri,
}

impl ForwardProxy {
    /// The proxy that the variables name for this upstream. As in curl, a lower-case name wins and an
    /// empty value counts as none.
    pub fn find(
        upstream: Uri,
        variable: impl Fn(&str) -> Option<String>,
    ) -> Result<Option<Self>, SetupError> {
        let first_set = |names: &[&'static str]| {
            for &name in names {
                if let Some(value) = variable(name)
                    && !value.is_empty()
                {
                    return Some((name, value));
                }
            }
            None
        };
        let for_scheme = match upstream.scheme_str() {
            Some("https") => ["https_proxy", "HTTPS_PROXY"],
            _ => ["http_proxy", "HTTP_PROXY"],
        };
        let Some((name, url)) = first_set(&for_scheme).or_else(|| first_set(&["all_proxy", "ALL_PROXY"]))
        else {
            return Ok(None);
        };
        let exempt = first_set(&["no_proxy", "NO_PROXY"]).map(|(_, hosts)| hosts).unwrap_or_default();
        // The matcher takes a malformed URL for no proxy, so ask about the exemption with a valid one.
        // Nor does its `*` cover IP addresses.
        let exemptions = Matcher::builder().all("proxy").no(&exempt).build();
        if exempt.trim() == "*" || exemptions.intercept(&upstream).is_none() {
            return Ok(None);
        }
        let url = if url.contains("://") { url } else { format!("http://{url}") };
        let proxy = Self::parse(url, upstream).ok_or_else(|| {
            let form = "http://[user:password@]host:port, with the password percent-encoded";
            SetupError(format!("{name} must have the form {form}; or list this upstream in NO_PROXY"))
        })?;
        let port = proxy.authority.port_u16().unwrap_or(DEFAULT_PORT);
        if is_own_listener(bare_host(proxy.authority.host()), port) {
            return Ok(None);
        }
        Ok(Some(proxy))
    }

    fn parse(url: String, upstream: Uri) -> Option<Self> {
        let proxy = Matcher::builder().all(url).build().intercept(&upstream)?;
        let authority = proxy.uri().authority()?.clone();
        // An `@` that is left over is part of a password.
        if proxy.uri().scheme_str() != Some("http") || authority.as_str().contains('@') {
            return None;
        }
        Some(Self { authority, authorization: proxy.basic_auth().cloned(), upstream })
    }

    /// Asks the proxy at the other end of `stream` to connect it to the upstream.
    pub async fn tunnel(&self, stream: TcpStream) -> Result<TcpStream, FetchError> {
        let mut tunnel = Tunnel::new(Uri::default(), OpenStream(Some(stream)));
        if let Some(authorization) = &self.authorization {
            tunnel = tunnel.with_auth(authorization.clone());
        }
        tunnel.call(self.upstream.clone()).await.map(TokioIo::into_inner).map_err(|error| {
            let detail =
                format!("the proxy {} did not open a tunnel to the upstream: {error}", self.authority);
            FetchError::new(FetchErrorKind::Refused, detail)
        })
    }
}

/// Hands `Tunnel`, which wants a connector, the connection that we already have.
struct OpenStream(Option<TcpStream>);

impl Service<Uri> for OpenStream {
    type Response = TokioIo<TcpStream>;
    type Error = &'static str;
    type Future = Ready<Result<Self::Response, Self::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        ready(self.0.take().map(TokioIo::new).ok_or("the connection is already in use"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn find(upstream: &'static str, variables: &str) -> Result<Option<String>, String> {
        let variable = |name: &str| {
            let mut pairs = variables.split(' ').filter_map(|pair| pair.split_once('='));
            pairs.find(|&(key, _)| key == name).map(|(_, value)| value.to_owned())
        };
        let proxy = ForwardProxy::find(Uri::from_static(upstream), variable).map_err(|error| error.0)?;
        Ok(proxy.map(|proxy| proxy.authority.to_string()))
    }

    #[test]
    fn variables_rank_as_in_curl() {
        for (upstream, variables, expected) in [
            ("https://api.test", "HTTP_PROXY=a:1", None),
            ("https://api.test", "HTTPS_PROXY=a:1 ALL_PROXY=b:1", Some("a:1")),
            ("https://api.test", "HTTPS_PROXY=a:1 https_proxy=http://u:p@b:1/", Some("b:1")),
            ("https://api.test", "https_proxy= all_proxy=b:1/", Some("b:1")),
            ("http://api.test", "HTTP_PROXY=a:1 NO_PROXY=other,.test", None),
            ("http://api.test", "HTTP_PROXY=a:1 NO_PROXY=api.test no_proxy=pi.test", Some("a:1")),
            ("http://127.0.0.1:1", "http_proxy=a:1 no_proxy=*", None),
            ("http://127.0.0.1:1", "http_proxy=a:1 no_proxy=127.0.0.0/8", None),
            ("http://api.test", "ALL_PROXY=ftp://a:1 no_proxy=api.test", None),
        ] {
            assert_eq!(find(upstream, variables).unwrap().as_deref(), expected, "{variables}");
        }
    }

    #[test]
    fn an_unusable_proxy_is_refused_without_showing_its_password() {
        for url in ["socks5://u:hunter2@a:1", "http://u:x@hunter2@a:1", "http://u:hunter2@[a"] {
            let error = find("https://api.test", &format!("HTTPS_PROXY={url}")).unwrap_err();
            assert!(error.contains("HTTPS_PROXY") && !error.contains("hunter2"), "{error}");
        }
    }
}
