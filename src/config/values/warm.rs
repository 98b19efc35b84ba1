//! The items of `warm`. Each is a path, or a table that describes a request with a body.

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method};

use crate::config::error::Result;
use crate::config::source::node::{Node, Value};
use crate::policy::WarmRequest;

impl Node {
    pub fn warm_requests(&self) -> Result<Vec<WarmRequest>> {
        self.items().iter().map(Self::warm_request).collect()
    }

    /// The paths alone, since a query or a body may hold a secret.
    pub fn shown_targets(&self) -> String {
        let shown = |item: &Node| {
            let target = item.get("path").map(Node::shown);
            let target = if item.table().is_ok() { target.unwrap_or_default() } else { item.shown() };
            match target.split_once('?') {
                Some((path, _)) => format!("{path}?***"),
                None => target,
            }
        };
        self.items().iter().map(shown).collect::<Vec<_>>().join(", ")
    }

    fn warm_request(&self) -> Result<WarmRequest> {
        if self.table().is_err() {
            return Ok(WarmRequest { target: self.target()?, ..WarmRequest::default() });
        }
        let [Some(path), method, body, content_type] =
            self.fields(["path", "method", "body", "content_type"])?
        else {
            return Err(self.error("an item needs a `path`"));
        };
        let mut request = WarmRequest { target: path.target()?, ..WarmRequest::default() };
        if let Some(body) = body {
            let Value::Scalar { text, .. } = &body.value else {
                return Err(body.error("expected the body as a string, exactly as clients send it"));
            };
            request.body = Bytes::from(text.clone());
            request.method = Method::POST;
        }
        if let Some(method) = method {
            let name = method.choice(&[("get", "GET"), ("post", "POST"), ("query", "QUERY")])?;
            request.method = name.parse().map_err(|error| method.error(error))?;
            if request.method == Method::GET && body.is_some() {
                return Err(method.error("a GET with a body is not cached"));
            }
        }
        if let Some(content_type) = content_type {
            let value = HeaderValue::from_str(content_type.text()?);
            request.content_type = Some(value.map_err(|_| content_type.invalid("is not a media type"))?);
        }
        Ok(request)
    }

    fn target(&self) -> Result<String> {
        let text = self.text()?;
        let path = text.split('?').next().unwrap_or_default();
        if !text.starts_with('/') || text.contains('#') || text.parse::<PathAndQuery>().is_err() {
            return Err(self.error("expected a path below the mount, such as /users?limit=100"));
        }
        if path.contains('*') || path.split('/').any(|segment| matches!(segment, "." | "..")) {
            return Err(self.error("a path to fetch cannot be a glob, or hold `.` or `..`"));
        }
        Ok(text.to_owned())
    }
}
