//! The dashboard's files. They hold no data, so they need no token: the page asks `/api/*` for everything.

use bytes::Bytes;
use http::{HeaderValue, Response, header};

use super::reply;

/// Trusted Types with no policy make every way of turning a string into markup throw.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! files {
    ($($name:literal)*) => { &[$((concat!("/dashboard/", $name), include_str!($name))),*] };
}

const FILES: &[(&str, &str)] = files!(
    "api.js" "dom.js" "entries.js" "explain.js" "format.js" "health.js" "history.js" "inspect.js"
    "main.js" "notice.js" "paged.js" "plot.js" "purge.js" "recent.js" "routes.js" "storage.js"
    "summary.js" "theme.js" "token.js" "traffic.js"
    "base.css" "panels.css" "icon.svg"
);

pub fn file(path: &str) -> Option<Response<Bytes>> {
    let text = match path {
        "/" => include_str!("index.html"),
        _ => FILES.iter().find(|(name, _)| *name == path)?.1,
    };
    let content_type = match path.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    };
    let mut response = reply::typed(content_type, text);
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    Some(response)
}
