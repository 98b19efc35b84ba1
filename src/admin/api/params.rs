//! The fields of an admin request, from its query or its JSON body. An error names the field and quotes no value.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, Uri};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::Deserializer;
use serde::de::{MapAccess, Visitor};
use serde_json::Value;

use crate::admin::reply::ApiError;
use crate::config::nearest;

const MAX_BODY: usize = 2 << 20;
const DEFAULT_PAGE_SIZE: usize = 100;
const BODY_TIMEOUT: Duration = Duration::from_secs(20);
/// Characters that a client would have to percent-encode.
const NEEDS_ENCODING: &AsciiSet = &CONTROLS.add(b' ').add(b'<').add(b'>').add(b'`');

/// A request's fields in the order given, repeats included.
pub struct Params(Vec<(String, Value)>);

impl Params {
    pub fn from_query(uri: &Uri) -> Result<Self, ApiError> {
        let pairs = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
        Ok(Self(pairs.map(|(name, value)| (name.into(), value.into())).collect()))
    }

    pub async fn from_body(uri: &Uri, body: Incoming) -> Result<Self, ApiError> {
        if uri.query().is_some_and(|query| !query.is_empty()) {
            return Err(ApiError::bad_request("a POST takes its fields in a JSON body, not in the query"));
        }
        let body = tokio::time::timeout(BODY_TIMEOUT, Limited::new(body, MAX_BODY).collect()).await;
        let body = body.map_err(|_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body stalled"))?;
        let too_large =
            |_| ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "the body is over 2 MiB, or was truncated");
        let body = body.map_err(too_large)?.to_bytes();
        if body.trim_ascii().is_empty() {
            return Ok(Self(Vec::new()));
        }
        let mut parser = serde_json::Deserializer::from_slice(&body);
        let params =
            parser.deserialize_map(Self(Vec::new())).and_then(|params| parser.end().map(|()| params));
        params.map_err(|error| {
            ApiError::bad_request(format!(
                "the body is not a JSON object (line {}, column {})",
                error.line(),
                error.column()
            ))
        })
    }

    pub fn allow(&self, known: &[&str]) -> Result<(), ApiError> {
        let Some((unknown, _)) = self.0.iter().find(|(name, _)| !known.contains(&name.as_str())) else {
            return Ok(());
        };
        let hint = match nearest(unknown, known.iter().copied()) {
            Some(name) => format!("did you mean `{name}`?"),
            None if known.is_empty() => "this route takes none".into(),
            None => format!("the fields are {}", known.join(", ")),
        };
        Err(ApiError::bad_request(format!("unknown field `{unknown}`; {hint}")))
    }

    fn all(&self, name: &str) -> impl Iterator<Item = &Value> {
        self.0.iter().filter(move |(field, _)| field == name).map(|(_, value)| value)
    }

    pub fn get(&self, name: &str) -> Result<Option<&Value>, ApiError> {
        let mut values = self.all(name);
        match (values.next(), values.next()) {
            (value, None) => Ok(value),
            _ => Err(ApiError::bad_request(format!("`{name}` is given twice"))),
        }
    }

    pub fn text(&self, name: &str) -> Result<Option<&str>, ApiError> {
        self.get(name)?.map(|value| as_text(name, value)).transpose()
    }

    /// As `text`, where an empty value counts as none.
    pub fn given(&self, name: &str) -> Result<Option<&str>, ApiError> {
        Ok(self.text(name)?.filter(|text| !text.is_empty()))
    }

    /// The size of a page.
    pub fn limit(&self, max: usize) -> Result<usize, ApiError> {
        match self.given("limit")?.map(str::parse::<usize>) {
            None => Ok(DEFAULT_PAGE_SIZE),
            Some(Ok(limit @ 1..)) => Ok(limit.min(max)),
            Some(_) => Err(ApiError::bad_request("`limit` must be a whole number above 0")),
        }
    }

    pub fn flag(&self, name: &str) -> Result<Option<bool>, ApiError> {
        let wrong = || ApiError::bad_request(format!("`{name}` must be true or false"));
        self.get(name)?.map(|value| value.as_bool().ok_or_else(wrong)).transpose()
    }

    /// Each string under any of `names`, alone or in a list.
    pub fn texts(&self, names: [&str; 2]) -> Result<Vec<&str>, ApiError> {
        let values = names.into_iter().flat_map(|name| self.all(name).map(move |value| (name, value)));
        let items = values.flat_map(|(name, value)| {
            let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            items.iter().map(move |item| as_text(name, item))
        });
        items.collect()
    }

    /// The request that `method`, `headers` and `body` describe.
    pub fn request(&self, uri: Uri) -> Result<Request<Bytes>, ApiError> {
        let mut request = Request::new(Bytes::from(self.text("body")?.unwrap_or_default().to_owned()));
        let method =
            Method::from_bytes(self.text("method")?.unwrap_or("GET").to_ascii_uppercase().as_bytes());
        *request.method_mut() =
            method.map_err(|_| ApiError::bad_request("`method` is not an HTTP method"))?;
        *request.uri_mut() = uri;
        *request.headers_mut() = self.headers()?;
        Ok(request)
    }

    /// `Name: value` lines, or an object.
    fn headers(&self) -> Result<HeaderMap, ApiError> {
        let malformed =
            || ApiError::bad_request("`headers` takes lines such as \"Name: value\", or an object");
        let pairs: Option<Vec<(&str, &str)>> = match self.get("headers")?.and_then(Value::as_object) {
            Some(_) if self.all("header").next().is_some() => {
                return Err(ApiError::bad_request("give `header` or `headers`, not both"));
            }
            Some(object) => {
                object.iter().map(|(name, value)| Some((name.as_str(), value.as_str()?))).collect()
            }
            None => self.texts(["headers", "header"])?.iter().map(|line| line.split_once(':')).collect(),
        };
        let mut headers = HeaderMap::new();
        for (name, value) in pairs.ok_or_else(malformed)? {
            let name = HeaderName::try_from(name.trim()).map_err(|_| malformed())?;
            let value = HeaderValue::try_from(value.trim()).map_err(|_| malformed())?;
            headers.try_append(name, value).map_err(|_| malformed())?;
        }
        Ok(headers)
    }
}

/// The `q` of a listing: text to find in a URL, in any letter case.
pub struct TextSearch(Vec<u8>);

impl TextSearch {
    pub fn new(text: Option<&str>) -> Self {
        // A URL has spaces and letters beyond ASCII in their encoded form.
        Self(utf8_percent_encode(text.unwrap_or_default(), NEEDS_ENCODING).to_string().into())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn matches(&self, url: &str) -> bool {
        self.is_empty() || url.as_bytes().windows(self.0.len()).any(|part| part.eq_ignore_ascii_case(&self.0))
    }
}

fn as_text<'a>(name: &str, value: &'a Value) -> Result<&'a str, ApiError> {
    value.as_str().ok_or_else(|| ApiError::bad_request(format!("`{name}` must be a string")))
}

/// A client's path and query, alone or in a whole URL.
pub fn uri(name: &str, text: &str) -> Result<Uri, ApiError> {
    let encoded = utf8_percent_encode(text.trim(), NEEDS_ENCODING).to_string();
    let uri = Uri::try_from(&encoded).or_else(|_| Uri::try_from(encoded.replace('"', "%22"))).ok();
    uri.filter(|uri| encoded.starts_with('/') || matches!(uri.scheme_str(), Some("http" | "https")))
        .ok_or_else(|| {
            ApiError::bad_request(format!(
                "`{name}` must be a client's path and query, such as /users?page=2"
            ))
        })
}

/// What the URLs of the entries under a client's prefix start with.
pub fn prefix(text: &str) -> Result<Box<str>, ApiError> {
    // Dropping a fragment, as from a URL, would widen the prefix.
    if text.contains('#') {
        return Err(ApiError::bad_request(
            "`prefix` has a `#`, which no stored URL has; a literal one is %23",
        ));
    }
    let uri = uri("prefix", text)?;
    let prefix = crate::http::paths::normalise(uri.path_and_query().map_or("/", |target| target.as_str()));
    // Stored URLs have their secrets masked.
    Ok(crate::rules::key::secrets::mask_built_in(&prefix).into())
}

/// A map would lose a repeated field, which makes a purge ambiguous.
impl<'de> Visitor<'de> for Params {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(field) = map.next_entry()? {
            self.0.push(field);
        }
        Ok(self)
    }
}
