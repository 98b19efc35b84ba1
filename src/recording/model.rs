//! A [`Recording`] is one [`Request`] and its [`Response`]s in order. Placeholders stand where secrets were.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, Method, StatusCode};

pub type Digest = blake3::Hash;

#[derive(Clone)]
pub struct Recording {
    pub request: Request,
    pub responses: Vec<Response>,
}

#[derive(Clone)]
pub struct Request {
    pub upstream: String,
    /// Set only for a host that `intercept_hosts` adds to the upstream.
    pub host: Option<String>,
    pub method: Method,
    /// The path and query below the mount.
    pub target: String,
    /// Only those that are matched on.
    pub headers: Headers,
    pub body: Body,
}

#[derive(Clone, PartialEq)]
pub struct Response {
    pub status: StatusCode,
    pub headers: Headers,
    pub body: Body,
    /// The upstream broke off after this much of the body.
    pub truncated: bool,
}

/// Sorted by name. The values of one name keep their order.
#[derive(Clone, Default, PartialEq)]
pub struct Headers(pub Vec<(HeaderName, String)>);

#[derive(Clone, PartialEq)]
pub enum Body {
    /// Text, or any other bytes. It may be empty.
    Plain(Bytes),
    /// Valid JSON, with no white space between its tokens.
    Json(Bytes),
    Form(Bytes),
    /// The headers and content of each part, without the boundary.
    Multipart(Vec<Bytes>),
    /// Each event of a stream, with the line breaks that end it.
    Events(Vec<Bytes>),
    File(BodyFile),
}

/// A body that is too large to hold in memory.
#[derive(Clone)]
pub enum BodyFile {
    /// Beside its recording.
    Stored(PathBuf),
    /// In a file without a name, until its recording is written.
    Pending { file: Arc<File>, digest: Digest },
}

impl Recording {
    /// The response to the request's repeat number `turn`. After the last one, that one is given again.
    pub fn response(&self, turn: usize) -> Option<&Response> {
        self.responses.get(turn).or(self.responses.last())
    }

    pub fn bodies(&self) -> impl Iterator<Item = &Body> {
        std::iter::once(&self.request.body).chain(self.responses.iter().map(|response| &response.body))
    }

    /// Replaces the target, each header value and each piece of a body by what `change` makes of it.
    pub fn rewrite(&mut self, change: &mut dyn FnMut(&[u8]) -> Vec<u8>) {
        self.request.target = String::from_utf8_lossy(&change(self.request.target.as_bytes())).into();
        let responses = self.responses.iter_mut().map(|response| (&mut response.headers, &mut response.body));
        let request = (&mut self.request.headers, &mut self.request.body);
        for (headers, body) in std::iter::once(request).chain(responses) {
            for (_, value) in &mut headers.0 {
                *value = String::from_utf8_lossy(&change(value.as_bytes())).into();
            }
            for piece in body.pieces_mut() {
                *piece = change(piece).into();
            }
        }
    }
}

impl Headers {
    pub fn new(mut fields: Vec<(HeaderName, String)>) -> Self {
        fields.sort_by(|a, b| a.0.as_str().cmp(b.0.as_str()));
        Self(fields)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }
}

impl Body {
    /// The content that is in memory.
    pub fn pieces(&self) -> &[Bytes] {
        match self {
            Self::Plain(bytes) | Self::Json(bytes) | Self::Form(bytes) => std::slice::from_ref(bytes),
            Self::Multipart(pieces) | Self::Events(pieces) => pieces,
            Self::File(_) => &[],
        }
    }

    fn pieces_mut(&mut self) -> &mut [Bytes] {
        match self {
            Self::Plain(bytes) | Self::Json(bytes) | Self::Form(bytes) => std::slice::from_mut(bytes),
            Self::Multipart(pieces) | Self::Events(pieces) => pieces,
            Self::File(_) => &mut [],
        }
    }
}

impl BodyFile {
    /// This reads all of a stored file.
    pub fn digest(&self) -> std::io::Result<Digest> {
        match self {
            Self::Stored(path) => Ok(blake3::Hasher::new().update_reader(File::open(path)?)?.finalize()),
            Self::Pending { digest, .. } => Ok(*digest),
        }
    }
}

impl PartialEq for BodyFile {
    /// A file that cannot be read equals no other.
    fn eq(&self, other: &Self) -> bool {
        matches!((self.digest(), other.digest()), (Ok(own), Ok(other)) if own == other)
    }
}

/// Joins the parts of a multipart body. Gives the boundary too, which none of them contains.
pub fn join_parts(parts: &[Bytes]) -> (String, Vec<u8>) {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(part);
    }
    let boundary = hasher.finalize().to_hex().to_string();
    let mut body = Vec::new();
    for part in parts {
        body.extend([b"--", boundary.as_bytes(), b"\r\n", part, b"\r\n"].concat());
    }
    body.extend([b"--", boundary.as_bytes(), b"--\r\n"].concat());
    (boundary, body)
}
