//! A request as a list of [`Field`]s, in an order that does not depend on how it was spelled. Two requests match
//! exactly if their lists are equal.

use std::io;

use crate::http::paths;
use crate::policy::Policy;
use crate::recording::model::{self, Body, Request};
use crate::rules::key::body::{self, Format};
use crate::rules::key::{query, secrets};

#[derive(Clone, PartialEq, Eq)]
pub struct Field {
    pub place: Place,
    /// The name of a header, parameter or member, or an index. Empty in the other places.
    pub name: String,
    pub value: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Upstream,
    Method,
    Path,
    Query,
    Header,
    /// A value in a JSON body, inside this many objects and arrays.
    Json {
        depth: u8,
    },
    Form,
    /// A body that has no fields.
    Body,
}

impl Place {
    /// Whether one generated value matches another here.
    pub fn is_loose(self) -> bool {
        !matches!(self, Self::Upstream | Self::Method | Self::Path | Self::Header)
    }

    /// A spelling for digests. File names depend on it.
    pub fn code(self) -> [u8; 2] {
        match self {
            Self::Upstream => *b"up",
            Self::Method => *b"me",
            Self::Path => *b"pa",
            Self::Query => *b"qu",
            Self::Header => *b"he",
            Self::Json { depth } => [b'j', depth],
            Self::Form => *b"fo",
            Self::Body => *b"bo",
        }
    }
}

impl Field {
    fn new(place: Place, name: impl Into<String>, value: impl Into<Vec<u8>>) -> Self {
        Self { place, name: name.into(), value: value.into() }
    }
}

/// It fails only if a large body cannot be read.
pub fn of_request(request: &Request, policy: &Policy) -> io::Result<Vec<Field>> {
    let (path, parameters) = query::split(&request.target);
    let upstream = match &request.host {
        Some(host) => format!("{} at {host}", request.upstream),
        None => request.upstream.clone(),
    };
    let mut fields = vec![
        Field::new(Place::Upstream, "", upstream),
        Field::new(Place::Method, "", request.method.as_str()),
        Field::new(Place::Path, "", paths::normalise(path).as_bytes()),
    ];
    let mut pairs: Vec<&str> = query::pairs(parameters).filter(|pair| is_matched(policy, pair)).collect();
    pairs.sort_by_cached_key(|pair| query::name(pair));
    fields.extend(pairs.into_iter().map(|pair| parameter(Place::Query, pair)));
    for (name, value) in &request.headers.0 {
        fields.push(Field::new(Place::Header, name.as_str(), value.as_str()));
    }
    match body_fields(&request.body, policy) {
        Some(body) => fields.extend(body),
        None => {
            let content = match &request.body {
                Body::File(file) => format!("a large body with the digest {}", file.digest()?).into_bytes(),
                other => other.pieces().concat(),
            };
            if !content.is_empty() {
                fields.push(Field::new(Place::Body, "", content));
            }
        }
    }
    Ok(fields)
}

fn is_matched(policy: &Policy, pair: &str) -> bool {
    let name = query::name(pair);
    if policy.query_ignore.as_ref().is_some_and(|ignored| ignored.contains(&name)) {
        return false;
    }
    policy.query_only.as_ref().is_none_or(|only| only.contains(&name))
        || policy.pages.as_ref().is_some_and(|pages| pages.param == name)
        || secrets::is_secret(policy, pair)
}

fn parameter(place: Place, pair: &str) -> Field {
    Field::new(place, query::name(pair), query::bytes(query::split_pair(pair).1))
}

/// `None` for a body that is compared by its bytes.
fn body_fields(body: &Body, policy: &Policy) -> Option<Vec<Field>> {
    let is_secret = |name: &str| secrets::is_secret(policy, name);
    let canonical = |format, bytes: &[u8]| body::canonical(&policy.body, &format, bytes, &is_secret);
    let mut fields = Vec::new();
    match body {
        Body::Json(json) => {
            for value in canonical(Format::Json, json)?.json_values()? {
                fields.push(Field::new(Place::Json { depth: value.depth }, value.name, value.text));
            }
        }
        Body::Form(form) => {
            for pair in canonical(Format::Form, form)?.raw_fields() {
                fields.push(parameter(Place::Form, str::from_utf8(pair).ok()?));
            }
        }
        Body::Multipart(parts) => {
            let (boundary, joined) = model::join_parts(parts);
            for part in canonical(Format::Multipart { boundary }, &joined)?.raw_fields() {
                fields.push(Field::new(Place::Form, body::multipart::part_name(part)?, part));
            }
        }
        Body::Plain(_) | Body::Events(_) | Body::File(_) => return None,
    }
    Some(fields)
}

/// What a user calls each field, such as `query parameter page` or `body /messages/0/content`.
pub fn labels(fields: &[Field]) -> Vec<String> {
    /// A longer name is cut, since a pointer repeats those of all its parents.
    const MAX_NAME: usize = 64;
    let mut pointer: Vec<String> = Vec::new();
    let label = |Field { place, name, .. }: &Field| match place {
        Place::Upstream => "the upstream".into(),
        Place::Method => "the method".into(),
        Place::Path => "the path".into(),
        Place::Query => format!("the query parameter `{name}`"),
        Place::Header => format!("the header `{name}`"),
        Place::Form => format!("the form field `{name}`"),
        Place::Body | Place::Json { depth: 0 } => "the body".into(),
        Place::Json { depth } => {
            pointer.truncate(usize::from(*depth) - 1);
            let name: String = name.chars().take(MAX_NAME).collect();
            pointer.push(name.replace('~', "~0").replace('/', "~1"));
            format!("the body at /{}", pointer.join("/"))
        }
    };
    fields.iter().map(label).collect()
}
