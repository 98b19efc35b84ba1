//! A [`GraphqlCall`] is what one request asks to run, read from a URL's query, a form or JSON.
//!
//! Servers differ in which of two documents, members or parameters they believe, so whatever could be read in two
//! ways gives no call.

use serde_json::value::RawValue;

use super::document::DocumentHash;
use crate::rules::json;

/// The parameters that say what is run. Any other, such as `onError`, only enters the key.
const PARAMETERS: [&str; 4] = ["query", "operationName", "extensions", "operations"];
/// The parameters by which servers name a stored document.
const DOCUMENT_IDS: [&str; 4] = ["documentId", "doc_id", "queryId", "operationId"];

#[derive(Default)]
pub struct GraphqlCall {
    pub document: Option<String>,
    pub operation: Option<String>,
    pub stored: Option<StoredDocument>,
    /// It has an `id`. Beside a document that is a label; without one it names a stored document.
    pub has_id: bool,
}

/// How a call names a document that the server has stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StoredDocument {
    Hash(DocumentHash),
    /// An identifier that says nothing of the document's text.
    Opaque,
}

/// Whether a parameter of this name can say which stored document is run.
pub fn may_name_document(parameter: &str) -> bool {
    matches!(parameter, "extensions" | "id") || DOCUMENT_IDS.contains(&parameter)
}

/// The calls of a request, of which a batch has several.
pub fn calls(query_string: &str, content_type: Option<&[u8]>, body: &[u8]) -> Option<Vec<GraphqlCall>> {
    let in_url = GraphqlCall::from_form(query_string.as_bytes())?;
    if body.is_empty() {
        return Some(vec![in_url]);
    }
    match media_type(content_type)?.as_str() {
        "application/graphql" if in_url.document.is_none() => {
            Some(vec![GraphqlCall { document: Some(str::from_utf8(body).ok()?.into()), ..in_url }])
        }
        _ if in_url.document.is_some() || in_url.operation.is_some() || in_url.stored.is_some() => None,
        "application/json" | "application/graphql+json" => json_calls(body),
        // GitHub's own examples send JSON under the form type, which is curl's default.
        "application/x-www-form-urlencoded" => {
            let form = GraphqlCall::from_form(body)?;
            let looks_like_json = matches!(body.trim_ascii_start(), [b'{' | b'[', ..]);
            match json_calls(body) {
                Some(calls) if !form.names_document() => Some(calls),
                None if !looks_like_json => Some(vec![form]),
                _ => None,
            }
        }
        _ => None,
    }
}

/// In lower case. `None` for a charset in which the server would read other text than we do.
fn media_type(content_type: Option<&[u8]>) -> Option<String> {
    let text = str::from_utf8(content_type.unwrap_or(b"application/json")).ok()?.to_ascii_lowercase();
    let mut parts = text.split(';').map(str::trim);
    let media_type = parts.next()?.to_owned();
    let mut charsets = parts.filter_map(|part| part.strip_prefix("charset"));
    let is_utf8 = charsets.all(|rest| matches!(rest.trim_matches(['=', '"', ' ']), "utf-8" | "utf8"));
    is_utf8.then_some(media_type)
}

fn json_calls(body: &[u8]) -> Option<Vec<GraphqlCall>> {
    let document: &RawValue = serde_json::from_slice(body).ok()?;
    let objects = json::elements(document).unwrap_or_else(|| vec![document]);
    objects.into_iter().map(GraphqlCall::from_json).collect()
}

impl GraphqlCall {
    pub fn names_document(&self) -> bool {
        self.document.is_some() || self.stored.is_some() || self.has_id
    }

    fn from_form(form: &[u8]) -> Option<Self> {
        // Some servers split parameters at a semicolon too.
        if form.contains(&b';') {
            return None;
        }
        let mut call = Self::default();
        let mut seen = Vec::new();
        for (name, value) in form_urlencoded::parse(form) {
            call.has_id |= name == "id";
            let Some(known) = known_name(name.split('[').next().unwrap_or_default().trim()) else { continue };
            if name != known || seen.contains(&known) {
                return None;
            }
            seen.push(known);
            call.set(known, &value)?;
        }
        Some(call)
    }

    fn from_json(object: &RawValue) -> Option<Self> {
        let mut call = Self::default();
        let mut seen = Vec::new();
        for (name, value) in json::members(object)? {
            let name = json::text(name)?;
            call.has_id |= name == "id";
            let Some(known) = known_name(&name) else { continue };
            if name != known || seen.contains(&known) {
                return None;
            }
            seen.push(known);
            match (json::text(value), value.get()) {
                (_, "null") => {}
                (Some(text), _) => call.set(known, &text)?,
                (None, raw) if known == "extensions" => call.set(known, raw)?,
                (None, _) => return None,
            }
        }
        Some(call)
    }

    fn set(&mut self, name: &str, value: &str) -> Option<()> {
        let stored = match name {
            // Some clients send an empty `query` beside a hash.
            "query" if value.is_empty() => None,
            "query" => {
                self.document = Some(value.into());
                None
            }
            "operationName" => {
                self.operation = Some(value.into());
                None
            }
            "extensions" => persisted_query(value),
            // It holds the calls of a file upload.
            "operations" => return None,
            _ => Some(value.strip_prefix("sha256:").map_or(StoredDocument::Opaque, from_hex)),
        };
        if let Some(stored) = stored {
            let is_only_one = self.stored.is_none();
            self.stored = Some(if is_only_one { stored } else { StoredDocument::Opaque });
        }
        Some(())
    }
}

/// The parameter that `name` is to a server that ignores letter case, as Go's do.
fn known_name(name: &str) -> Option<&'static str> {
    let folded = name.to_uppercase();
    PARAMETERS.into_iter().chain(DOCUMENT_IDS).find(|known| known.eq_ignore_ascii_case(&folded))
}

/// The document that Apollo's `persistedQuery` extension names.
fn persisted_query(extensions: &str) -> Option<StoredDocument> {
    let found = json::sole_member(json::parse(extensions.as_bytes())?, "persistedQuery");
    if matches!(found, json::Member::Absent) {
        return None;
    }
    let hash = found.value().and_then(|persisted| json::sole_member(persisted, "sha256Hash").value());
    Some(hash.and_then(json::text).map_or(StoredDocument::Opaque, |hex| from_hex(&hex)))
}

fn from_hex(hex: &str) -> StoredDocument {
    // BLAKE3's type only serves to parse 32 bytes of hex.
    blake3::Hash::from_hex(hex).map_or(StoredDocument::Opaque, |hash| StoredDocument::Hash(hash.into()))
}
