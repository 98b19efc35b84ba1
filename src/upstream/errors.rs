//! Turns the errors of sockets, rustls, h2 and hyper into a `FetchError`, with one function for each stage
//! of a request. No message quotes the request, which may hold credentials.

use std::error::Error;
use std::io;

use rustls::{AlertDescription, CertificateError};

use crate::model::{FetchError, FetchErrorKind};
use crate::tls::verifier::is_a_ca;

type AnyError = dyn Error + 'static;

/// An error and its causes, with the payloads that `io::Error` and `h2::Error` leave out of `source`.
fn causes(error: &AnyError) -> impl Iterator<Item = &AnyError> {
    std::iter::successors(Some(error), |&error| {
        if let Some(error) = error.downcast_ref::<io::Error>() {
            error.get_ref().map(|inner| inner as &AnyError)
        } else if let Some(error) = error.downcast_ref::<h2::Error>() {
            error.get_io().map(|inner| inner as &AnyError)
        } else {
            error.source()
        }
    })
}

fn find<T: Error + 'static>(error: &AnyError) -> Option<&T> {
    causes(error).find_map(|cause| cause.downcast_ref())
}

fn root_cause(error: &AnyError) -> String {
    let cause = causes(error).last().unwrap_or(error);
    // A GOAWAY's own message would repeat whatever text the upstream put in it.
    match cause.downcast_ref().and_then(h2::Error::reason) {
        Some(reason) => format!("HTTP/2 {reason:?}"),
        None if find::<io::Error>(error).is_some_and(|io| io.kind() == io::ErrorKind::UnexpectedEof) => {
            "the connection closed".to_owned()
        }
        None => cause.to_string(),
    }
}

/// For a URI or host that cannot be written into a request.
pub fn from_address(error: impl Error) -> FetchError {
    FetchError::new(FetchErrorKind::Internal, format!("the request cannot be addressed: {error}"))
}

/// For a socket that could not be connected.
pub fn from_connect(address: &str, error: &io::Error) -> FetchError {
    use io::ErrorKind::*;
    let kind = match error.kind() {
        TimedOut => FetchErrorKind::ConnectTimeout,
        ConnectionRefused | ConnectionReset | NotFound | WouldBlock => FetchErrorKind::Refused,
        _ => FetchErrorKind::Unroutable,
    };
    FetchError::new(kind, format!("cannot connect to {address}: {error}"))
}

/// For a failed TLS handshake.
pub fn from_handshake(error: &io::Error) -> FetchError {
    if let Some(error) = find::<rustls::Error>(error) {
        return from_tls(error);
    }
    FetchError::new(FetchErrorKind::TlsProtocol, format!("the TLS handshake failed: {}", root_cause(error)))
}

fn from_tls(error: &rustls::Error) -> FetchError {
    use AlertDescription::*;
    let (kind, detail) = match error {
        rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer) => (
            FetchErrorKind::TlsCertificate,
            "the upstream's certificate has an unknown issuer; name its CA in ca_file".to_owned(),
        ),
        rustls::Error::InvalidCertificate(cause) if is_a_ca(cause) => (
            FetchErrorKind::TlsCertificate,
            "the upstream's certificate is self-signed or a CA's; name it in ca_file".to_owned(),
        ),
        rustls::Error::InvalidCertificate(cause) => {
            (FetchErrorKind::TlsCertificate, format!("the upstream's certificate is not valid: {cause}"))
        }
        rustls::Error::AlertReceived(
            alert @ (CertificateRequired | BadCertificate | CertificateExpired | CertificateUnknown
            | UnknownCA),
        ) => (
            FetchErrorKind::TlsProtocol,
            format!("the upstream wants a client certificate that it trusts ({alert:?}); see client_cert"),
        ),
        rustls::Error::InvalidMessage(_) => {
            (FetchErrorKind::TlsProtocol, format!("the upstream does not seem to speak TLS: {error}"))
        }
        _ => (FetchErrorKind::TlsProtocol, format!("TLS with the upstream failed: {error}")),
    };
    FetchError::new(kind, detail)
}

/// For an error before the response's head.
pub fn from_exchange(error: &AnyError) -> FetchError {
    if let Some(failure) = find::<FetchError>(error) {
        return failure.clone();
    }
    if let Some(error) = find(error) {
        return from_tls(error);
    }
    let hyper = find::<hyper::Error>(error);
    let is_invalid_http2 = find::<h2::Error>(error).is_some_and(h2::Error::is_library);
    let (kind, what) = if is_invalid_http2 || hyper.is_some_and(hyper::Error::is_parse) {
        (FetchErrorKind::Protocol, "the upstream's response is not valid HTTP")
    } else if hyper.is_none_or(hyper::Error::is_user) {
        (FetchErrorKind::Internal, "the request could not be sent")
    } else {
        (FetchErrorKind::Terminated, "the upstream closed the connection without a response")
    };
    FetchError::new(kind, format!("{what}: {}", root_cause(error)))
}

/// Whether an HTTP/2 upstream refused the request without processing it, as one does while it shuts down.
pub fn was_refused_unprocessed(error: &AnyError) -> bool {
    find::<h2::Error>(error).is_some_and(|error| {
        error.is_remote() && (error.is_go_away() || error.reason() == Some(h2::Reason::REFUSED_STREAM))
    })
}

pub fn is_go_away(error: &AnyError) -> bool {
    find::<h2::Error>(error).is_some_and(h2::Error::is_go_away)
}

/// For an error after the response's head.
pub fn from_body(error: &AnyError) -> FetchError {
    FetchError::new(
        FetchErrorKind::Incomplete,
        format!("the upstream's response was truncated: {}", root_cause(error)),
    )
}
