//! Protocol upgrades, such as WebSocket: after a 101, bytes are copied both ways.
//!
//! [`requested`] takes an [`Upgrade`] from the client's request, and [`open`] joins it to the upstream's connection.

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, Version, header};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::http::fields;
use crate::model::{BoxBody, FetchError, FetchErrorKind};

/// A client's request to switch protocols.
pub struct Upgrade {
    protocols: HeaderValue,
    client: OnUpgrade,
}

/// Upgrades to HTTP itself are declined: they would carry requests past the routes and the base path.
pub fn requested(head: &mut Parts) -> Option<Upgrade> {
    let protocols = head.headers.get(header::UPGRADE)?.clone();
    let is_http = |protocol: &[u8]| {
        [&b"h2"[..], b"http", b"tls"].iter().any(|name| protocol.to_ascii_lowercase().starts_with(name))
    };
    let is_wanted = head.version == Version::HTTP_11
        && head.method == Method::GET
        && fields::has_member(&head.headers, header::CONNECTION, "upgrade")
        && !fields::split(protocols.as_bytes(), b',').any(is_http);
    if !is_wanted {
        return None;
    }
    let client = head.extensions.remove()?;
    Some(Upgrade { protocols, client })
}

impl Upgrade {
    /// Adds the headers that ask the upstream for the same upgrade.
    pub fn offer(&self, headers: &mut HeaderMap) {
        headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
        headers.insert(header::UPGRADE, self.protocols.clone());
    }
}

/// Joins the two connections as soon as the client has been sent `response`, a 101.
pub fn open(
    upgrade: Option<Upgrade>,
    mut response: Response<BoxBody>,
) -> Result<Response<BoxBody>, FetchError> {
    let Some(Upgrade { client, .. }) = upgrade else {
        let detail = "the upstream switched protocols without being asked to";
        return Err(FetchError::new(FetchErrorKind::Protocol, detail));
    };
    let upstream = hyper::upgrade::on(&mut response);
    tokio::spawn(async move {
        let Ok((client, upstream)) = tokio::try_join!(client, upstream) else { return };
        join(&mut TokioIo::new(client), &mut TokioIo::new(upstream)).await;
    });
    Ok(response)
}

/// Copies bytes both ways until both sides have closed.
pub async fn join(
    client: &mut (impl AsyncRead + AsyncWrite + Unpin),
    server: &mut (impl AsyncRead + AsyncWrite + Unpin),
) {
    if let Err(error) = tokio::io::copy_bidirectional(client, server).await {
        tracing::debug!("a tunnel failed: {error}");
    }
}
