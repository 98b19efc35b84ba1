//! Who may use `/api/*`.

use std::net::SocketAddr;

use http::request::Parts;
use http::uri::Authority;
use http::{StatusCode, Uri, header};

use crate::admin::reply::ApiError;
use crate::config::Token;
use crate::http::loopback;

pub fn authorize(head: &Parts, peer: Option<SocketAddr>, token: Option<&Token>) -> Result<(), ApiError> {
    if let Some(token) = token {
        let sent =
            head.headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        if sent.is_some_and(|(scheme, sent)| scheme.eq_ignore_ascii_case("bearer") && token.is(sent.trim())) {
            return Ok(());
        }
        let error = ApiError::new(
            StatusCode::UNAUTHORIZED,
            "this needs the admin token: Authorization: Bearer TOKEN",
        );
        return Err(error.with(header::WWW_AUTHENTICATE, "Bearer"));
    }
    let cause = if peer.is_some_and(|peer| !peer.ip().to_canonical().is_loopback()) {
        "a peer on loopback"
    } else if !is_addressed_locally(head) {
        "a local Host, and no foreign Origin"
    } else {
        return Ok(());
    };
    let advice = "set `admin.token` or STALEWAY_ADMIN_TOKEN to use it from elsewhere";
    Err(ApiError::new(
        StatusCode::FORBIDDEN,
        format!("without a token the admin API needs {cause}; {advice}"),
    ))
}

/// A web page reaches loopback with its own Origin or, by rebinding its name, with its own Host.
fn is_addressed_locally(head: &Parts) -> bool {
    let named =
        head.headers.get_all(header::HOST).iter().map(|host| Authority::try_from(host.as_bytes()).ok());
    let hosts: Option<Vec<Authority>> = named.chain(head.uri.authority().cloned().map(Some)).collect();
    let Some(hosts) = hosts.filter(|hosts| hosts.iter().all(|host| loopback::is_local(host.host()))) else {
        return false;
    };
    let is_own = |origin: Uri| {
        origin.host().is_some_and(loopback::is_local)
            && hosts.iter().any(|host| host.port_u16() == origin.port_u16())
    };
    head.headers
        .get_all(header::ORIGIN)
        .iter()
        .all(|origin| Uri::try_from(origin.as_bytes()).is_ok_and(is_own))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_from_elsewhere_needs_a_token() {
        let request =
            http::Request::builder().header("host", "localhost").header("authorization", "bearer t");
        let head = request.body(()).unwrap().into_parts().0;
        assert!(authorize(&head, "[::ffff:127.0.0.1]:1".parse().ok(), None).is_ok());
        assert!(authorize(&head, "192.0.2.1:1".parse().ok(), None).is_err());
        assert!(authorize(&head, "192.0.2.1:1".parse().ok(), Some(&Token::new("t"))).is_ok());
    }
}
