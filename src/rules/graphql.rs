//! Whether a GraphQL request only reads.
//!
//! Servers differ in which of two documents, keys or parameters they believe, so whatever could be read in two
//! ways is no query.

use std::fmt;

use apollo_parser::Parser;
use apollo_parser::cst::{Definition, OperationDefinition};
use serde::de::{Deserialize, Deserializer, Error, IgnoredAny, MapAccess, Visitor};

const MAX_NESTING: usize = 128;
const MAX_TOKENS: usize = 100_000;

/// The parameters that say what is run. Those after the first four name a stored document or an upload.
const PARAMETERS: &[&str] = &[
    "query",
    "operationName",
    "variables",
    "extensions",
    "id",
    "documentId",
    "doc_id",
    "queryId",
    "operationId",
    "operations",
];

/// True only if it is certain that the request runs nothing but queries.
pub fn is_query(query_string: Option<&str>, content_type: Option<&[u8]>, body: &[u8]) -> bool {
    let calls = calls(query_string.unwrap_or_default(), content_type, body);
    calls.is_some_and(|calls| !calls.is_empty() && calls.iter().all(GraphqlCall::is_query))
}

fn calls(query_string: &str, content_type: Option<&[u8]>, body: &[u8]) -> Option<Vec<GraphqlCall>> {
    let in_url = GraphqlCall::from_form(query_string.as_bytes())?;
    if body.is_empty() {
        return Some(vec![in_url]);
    }
    match media_type(content_type)?.as_str() {
        "application/graphql" if in_url.document.is_none() => {
            Some(vec![GraphqlCall { document: Some(str::from_utf8(body).ok()?.into()), ..in_url }])
        }
        _ if in_url.document.is_some() || in_url.operation.is_some() => None,
        "application/json" | "application/graphql+json" => json_calls(body),
        // GitHub's own examples send JSON under the form type, which is curl's default.
        "application/x-www-form-urlencoded" => {
            let form = GraphqlCall::from_form(body)?;
            let looks_like_json = matches!(body.trim_ascii_start(), [b'{' | b'[', ..]);
            match json_calls(body) {
                Some(calls) if form.document.is_none() => Some(calls),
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
    if body.trim_ascii_start().starts_with(b"[") {
        serde_json::from_slice(body).ok()
    } else {
        serde_json::from_slice(body).ok().map(|call| vec![call])
    }
}

#[derive(Default)]
struct GraphqlCall {
    document: Option<String>,
    operation: Option<String>,
}

impl GraphqlCall {
    fn from_form(form: &[u8]) -> Option<Self> {
        // Some servers part parameters at a semicolon too.
        if form.contains(&b';') {
            return None;
        }
        let mut call = Self::default();
        let mut seen = Vec::new();
        for (name, value) in form_urlencoded::parse(form) {
            let stem = name.split('[').next().unwrap_or_default().trim();
            if !PARAMETERS.iter().any(|known| known.eq_ignore_ascii_case(stem)) {
                continue;
            }
            match &*name {
                _ if seen.contains(&name) => return None,
                "query" => call.document = Some(value.into()),
                "operationName" => call.operation = Some(value.into()),
                "variables" | "extensions" => {}
                _ => return None,
            }
            seen.push(name);
        }
        Some(call)
    }

    fn is_query(&self) -> bool {
        let Some(document) = &self.document else { return false };
        let tree = Parser::new(document).recursion_limit(MAX_NESTING).token_limit(MAX_TOKENS).parse();
        if tree.errors().next().is_some() {
            return false;
        }
        let wanted = self.operation.as_deref().filter(|name| !name.is_empty());
        let is_selected = |operation: &OperationDefinition| {
            wanted.is_none_or(|wanted| operation.name().is_some_and(|name| name.text().as_str() == wanted))
        };
        let mut selected = Vec::new();
        for definition in tree.document().definitions() {
            match definition {
                Definition::OperationDefinition(it) => selected.extend(Some(it).filter(is_selected)),
                Definition::FragmentDefinition(_) => {}
                _ => return false,
            }
        }
        let reads =
            |it: &OperationDefinition| it.operation_type().is_none_or(|it| it.query_token().is_some());
        !selected.is_empty() && selected.iter().all(reads)
    }
}

impl<'de> Deserialize<'de> for GraphqlCall {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for GraphqlCall {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a GraphQL request")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        let mut seen = Vec::new();
        while let Some(key) = map.next_key::<String>()? {
            match key.as_str() {
                _ if seen.contains(&key) => return Err(A::Error::custom("a repeated key")),
                "query" => self.document = map.next_value()?,
                "operationName" => self.operation = map.next_value()?,
                "variables" | "extensions" => drop(map.next_value::<IgnoredAny>()?),
                // It may name a stored document, or be `Query` to a server that ignores case.
                _ => return Err(A::Error::custom("an unknown key")),
            }
            seen.push(key);
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests;
