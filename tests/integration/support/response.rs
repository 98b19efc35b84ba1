use std::fmt;

use super::wire::Fields;

/// A response as it reached the client. Its assertions chain.
#[derive(Clone, Default)]
pub struct Response {
    pub version: String,
    pub status: u16,
    pub reason: String,
    pub headers: Fields,
    pub body: Vec<u8>,
    pub trailers: Fields,
}

impl Response {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).expect("a JSON body")
    }

    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> String {
        self.headers.get(name).unwrap_or_default()
    }

    #[track_caller]
    pub fn status(&self, status: u16) -> &Self {
        self.expect(self.status == status, format_args!("status {status}"))
    }

    #[track_caller]
    pub fn is(&self, status: u16, body: impl AsRef<[u8]>) -> &Self {
        let body = body.as_ref();
        self.status(status).expect(self.body == body, format_args!("the body {}", excerpt(body)))
    }

    #[track_caller]
    pub fn has(&self, name: &str, value: &str) -> &Self {
        self.expect(self.headers.get(name).as_deref() == Some(value), format_args!("{name}: {value}"))
    }

    #[track_caller]
    pub fn lacks(&self, name: &str) -> &Self {
        self.expect(self.headers.get(name).is_none(), format_args!("no {name}"))
    }

    /// The whole of Cache-Status, after `staleway; `.
    #[track_caller]
    pub fn cache_status(&self, parameters: &str) -> &Self {
        self.has("cache-status", &format!("staleway; {parameters}"))
    }

    /// Whether Cache-Status has this parameter: `fwd=stale`, or `fwd` with any value.
    pub fn says(&self, parameter: &str) -> bool {
        let matches = |known: &str| known == parameter || known.split('=').next() == Some(parameter);
        self.header("cache-status").split(';').map(str::trim).any(matches)
    }

    #[track_caller]
    pub fn marked(&self, parameter: &str) -> &Self {
        self.expect(self.says(parameter), format_args!("{parameter} in Cache-Status"))
    }

    /// Fresh from the cache.
    #[track_caller]
    pub fn hit(&self) -> &Self {
        self.marked("hit").expect(!self.says("detail=stale-while-revalidate"), format_args!("a fresh hit"))
    }

    /// Stale from the cache, without waiting for the origin.
    #[track_caller]
    pub fn stale_hit(&self) -> &Self {
        self.marked("hit").marked("detail=stale-while-revalidate")
    }

    /// Stale from the cache, because the origin failed.
    #[track_caller]
    pub fn rescued(&self) -> &Self {
        self.marked("detail=stale-if-error")
    }

    #[track_caller]
    pub fn forwarded(&self) -> &Self {
        self.marked("fwd")
    }

    #[track_caller]
    pub fn stored(&self) -> &Self {
        self.forwarded().marked("stored")
    }

    #[track_caller]
    pub fn not_stored(&self) -> &Self {
        self.forwarded().expect(!self.says("stored"), format_args!("it not to be stored"))
    }

    /// The proxy's own error, with this RFC 9209 error type in Proxy-Status.
    #[track_caller]
    pub fn problem(&self, status: u16, error: &str) -> &Self {
        let named = self.header("proxy-status").contains(&format!("error={error}"));
        self.status(status).has("content-type", "application/problem+json");
        self.expect(named, format_args!("error={error} in Proxy-Status"));
        self.expect(self.json()["detail"].is_string(), format_args!("a cause"))
    }

    #[track_caller]
    fn expect(&self, holds: bool, what: fmt::Arguments) -> &Self {
        assert!(holds, "expected {what}, but got\n{self:?}");
        self
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}\n{}{}", self.version, self.status, self.headers.encode(), excerpt(&self.body))
    }
}

fn excerpt(body: &[u8]) -> String {
    format!("{:?} ({} bytes)", String::from_utf8_lossy(&body[..body.len().min(300)]), body.len())
}
