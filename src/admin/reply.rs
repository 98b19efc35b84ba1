//! The forms of the admin listener's responses.

use bytes::Bytes;
use http::header::{self, HeaderName};
use http::{HeaderValue, Method, Response, StatusCode};
use serde::Serialize;

use super::schema::ErrorReply;
use crate::model::{BoxBody, Timestamp, whole};

pub type ApiResult = Result<Response<Bytes>, ApiError>;

/// An error response: a status, and a sentence that names the cause.
pub struct ApiError {
    status: StatusCode,
    cause: String,
    header: Option<(HeaderName, &'static str)>,
}

impl ApiError {
    pub fn new(status: StatusCode, cause: impl Into<String>) -> Self {
        Self { status, cause: cause.into(), header: None }
    }

    pub fn bad_request(cause: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, cause)
    }

    pub fn method_not_allowed(allowed: &'static str) -> Self {
        Self::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes {allowed}"))
            .with(header::ALLOW, allowed)
    }

    pub fn with(self, name: HeaderName, value: &'static str) -> Self {
        Self { header: Some((name, value)), ..self }
    }

    pub fn into_response(self) -> Response<Bytes> {
        let mut response = json(&ErrorReply { error: self.cause });
        *response.status_mut() = self.status;
        if let Some((name, value)) = self.header {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        response
    }
}

pub fn typed(content_type: &'static str, body: impl Into<Bytes>) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub fn json(body: &impl Serialize) -> Response<Bytes> {
    match serde_json::to_string(body) {
        Ok(json) => typed("application/json", json + "\n"),
        Err(_) => text(StatusCode::INTERNAL_SERVER_ERROR, "the reply could not be written as JSON\n"),
    }
}

pub fn text(status: StatusCode, text: &'static str) -> Response<Bytes> {
    let mut response = typed("text/plain; charset=utf-8", text);
    *response.status_mut() = status;
    response
}

/// RFC 3339, in UTC.
pub fn time(moment: Timestamp) -> String {
    humantime::format_rfc3339_millis(moment.into()).to_string()
}

pub fn finish(mut response: Response<BoxBody>, method: &Method) -> Response<BoxBody> {
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    // Over HTTP/2, hyper would send a body even for HEAD.
    response.map(|body| if method == Method::HEAD { whole(Bytes::new()) } else { body })
}
