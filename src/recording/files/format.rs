//! The JSON of one recording. [`read`] and [`write`] convert it to and from the types of `model`.
//!
//! Each value is checked while it is parsed, so that an error has a line.

use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, StatusCode};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::{json_text, names};
use crate::recording::model::{Body, BodyFile, Headers, Recording, Request, Response};

const VERSION: u32 = 1;
const VERSION_KEY: &str = "staleway_format_version";

/// Why a file is no recording. The texts say what is wrong, and where.
pub enum Unreadable {
    /// It is JSON of some other kind.
    Foreign,
    Broken(String),
    OtherVersion(String),
}

/// Other members are allowed here, for people's notes.
#[derive(Serialize, Deserialize)]
struct FileJson {
    staleway_format_version: u32,
    request: RequestJson,
    #[serde(deserialize_with = "at_least_one")]
    responses: Vec<ResponseJson>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct RequestJson {
    upstream: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    host: Option<String>,
    #[serde(deserialize_with = "read_method", serialize_with = "write_method")]
    method: Method,
    url: String,
    #[serde(default, skip_serializing_if = "has_none")]
    headers: Headers,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    body: Option<BodyJson>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ResponseJson {
    #[serde(deserialize_with = "read_status", serialize_with = "write_status")]
    status: StatusCode,
    #[serde(default, skip_serializing_if = "has_none")]
    headers: Headers,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    body: Option<BodyJson>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    truncated: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum BodyJson {
    Json(Box<RawValue>),
    Text(String),
    Base64(Base64),
    Form(String),
    Multipart(Vec<Piece>),
    Events(Vec<Piece>),
    File(#[serde(deserialize_with = "read_file_name")] String),
}

#[derive(Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a string, or an object with valid `base64`")]
enum Piece {
    Text(String),
    Binary { base64: Base64 },
}

struct Base64(Bytes);

/// `folder` holds the file, and so its large bodies.
pub fn read(text: &str, folder: &Path) -> Result<Recording, Unreadable> {
    let file = match serde_json::from_str::<FileJson>(text) {
        Ok(file) if file.staleway_format_version == VERSION => file,
        Ok(file) => return Err(other_version(file.staleway_format_version.into())),
        Err(error) => return Err(explain(text, &error)),
    };
    let RequestJson { upstream, host, method, url, headers, body } = file.request;
    let request = Request { upstream, host, method, target: url, headers, body: read_body(body, folder) };
    let response = |ResponseJson { status, headers, body, truncated }| Response {
        status,
        headers,
        body: read_body(body, folder),
        truncated,
    };
    Ok(Recording { request, responses: file.responses.into_iter().map(response).collect() })
}

/// The content of the file `name`.
pub fn write(recording: &Recording, name: &str) -> std::io::Result<Vec<u8>> {
    let Request { upstream, host, method, target, headers, body } = recording.request.clone();
    let request =
        RequestJson { upstream, host, method, url: target, headers, body: write_body(&body, name)? };
    let mut responses = Vec::new();
    for Response { status, headers, body, truncated } in recording.responses.iter().cloned() {
        responses.push(ResponseJson { status, headers, body: write_body(&body, name)?, truncated });
    }
    let file = FileJson { staleway_format_version: VERSION, request, responses };
    Ok(json_text::indent(&serde_json::to_vec(&file)?))
}

fn explain(text: &str, error: &serde_json::Error) -> Unreadable {
    let Ok(document) = serde_json::from_str::<&RawValue>(text) else {
        return Unreadable::Broken(error.to_string());
    };
    match crate::rules::json::at(document, &[VERSION_KEY]).map(|version| version.get().parse::<u64>()) {
        Some(Ok(version)) if version != u64::from(VERSION) => other_version(version),
        Some(_) => Unreadable::Broken(error.to_string()),
        None => Unreadable::Foreign,
    }
}

fn other_version(version: u64) -> Unreadable {
    Unreadable::OtherVersion(format!(
        "it has format version {version}, and this release of Staleway reads version {VERSION}"
    ))
}

fn read_body(body: Option<BodyJson>, folder: &Path) -> Body {
    let pieces = |pieces: Vec<Piece>| {
        let bytes = |piece| match piece {
            Piece::Text(text) => Bytes::from(text),
            Piece::Binary { base64 } => base64.0,
        };
        pieces.into_iter().map(bytes).collect()
    };
    match body {
        None => Body::Plain(Bytes::new()),
        Some(BodyJson::Json(json)) => Body::Json(json_text::compact(json.get().as_bytes()).into()),
        Some(BodyJson::Text(text)) => Body::Plain(text.into()),
        Some(BodyJson::Base64(bytes)) => Body::Plain(bytes.0),
        Some(BodyJson::Form(form)) => Body::Form(form.into()),
        Some(BodyJson::Multipart(parts)) => Body::Multipart(pieces(parts)),
        Some(BodyJson::Events(events)) => Body::Events(pieces(events)),
        Some(BodyJson::File(name)) => Body::File(BodyFile::Stored(folder.join(name))),
    }
}

fn write_body(body: &Body, name: &str) -> std::io::Result<Option<BodyJson>> {
    let piece = |bytes: &Bytes| match str::from_utf8(bytes) {
        Ok(text) if !text.contains('\0') => Piece::Text(text.into()),
        _ => Piece::Binary { base64: Base64(bytes.clone()) },
    };
    Ok(Some(match body {
        Body::Plain(bytes) if bytes.is_empty() => return Ok(None),
        Body::Plain(bytes) => match piece(bytes) {
            Piece::Text(text) => BodyJson::Text(text),
            Piece::Binary { base64 } => BodyJson::Base64(base64),
        },
        Body::Json(json) => BodyJson::Json(serde_json::from_slice(json)?),
        Body::Form(form) => BodyJson::Form(String::from_utf8_lossy(form).into()),
        Body::Multipart(parts) => BodyJson::Multipart(parts.iter().map(piece).collect()),
        Body::Events(events) => BodyJson::Events(events.iter().map(piece).collect()),
        Body::File(file) => BodyJson::File(names::body_file(name, &file.digest()?)),
    }))
}

fn has_none(headers: &Headers) -> bool {
    headers.0.is_empty()
}

fn at_least_one<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<ResponseJson>, D::Error> {
    let responses = Vec::deserialize(deserializer)?;
    if responses.is_empty() {
        return Err(D::Error::custom("`responses` is empty"));
    }
    Ok(responses)
}

fn read_method<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Method, D::Error> {
    String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
}

fn write_method<S: Serializer>(method: &Method, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(method.as_str())
}

fn read_status<'de, D: Deserializer<'de>>(deserializer: D) -> Result<StatusCode, D::Error> {
    match StatusCode::from_u16(u16::deserialize(deserializer)?) {
        Ok(status) if !status.is_informational() => Ok(status),
        _ => Err(D::Error::custom("a status is a number from 200 to 999")),
    }
}

fn write_status<S: Serializer>(status: &StatusCode, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_u16(status.as_u16())
}

/// A recording from someone else must not make the proxy serve, or delete, any other file.
fn read_file_name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let name = String::deserialize(deserializer)?;
    if name.contains(['/', '\\']) || !name.ends_with(".body") {
        return Err(D::Error::custom("`file` must name a `.body` file beside the recording"));
    }
    Ok(name)
}

impl Serialize for Base64 {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&STANDARD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Base64 {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match STANDARD.decode(String::deserialize(deserializer)?) {
            Ok(bytes) => Ok(Self(bytes.into())),
            Err(error) => Err(D::Error::custom(format!("invalid base64 ({error})"))),
        }
    }
}

/// A header with one value is a string, and one with several is a list.
impl Serialize for Headers {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let members = self.0.chunk_by(|a, b| a.0 == b.0).filter_map(|fields| match fields {
            [(name, value)] => Some((name.as_str(), Value::from(value.as_str()))),
            [(name, _), ..] => {
                Some((name.as_str(), fields.iter().map(|(_, value)| value.as_str()).collect()))
            }
            [] => None,
        });
        serializer.collect_map(members)
    }
}

impl<'de> Deserialize<'de> for Headers {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut fields = Vec::new();
        for (name, values) in Map::deserialize(deserializer)? {
            let invalid = |cause| D::Error::custom(format!("the header {name:?} {cause}"));
            let parsed: HeaderName = name.parse().map_err(|_| invalid("has an invalid name"))?;
            let values = match values {
                Value::Array(values) => values,
                value => vec![value],
            };
            for value in values {
                let value = match value {
                    Value::String(text) if HeaderValue::from_bytes(text.as_bytes()).is_ok() => text,
                    Value::Number(number) => number.to_string(),
                    _ => return Err(invalid("is not a line of text, or a list of them")),
                };
                fields.push((parsed.clone(), value));
            }
        }
        Ok(Self::new(fields))
    }
}
