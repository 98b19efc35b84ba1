//! Whether a GraphQL request only reads.
//!
//! [`classify`] takes the calls out of a request (`call`), and looks at the operations that each selects
//! (`document`). A document is parsed once, and then found in [`Documents`] by its SHA-256. That is also how a
//! persisted query, which sends only the hash, comes to be known as a read.

mod call;
mod document;

use serde_json::value::RawValue;

pub use self::call::may_name_document;
use self::call::{GraphqlCall, StoredDocument};
pub use self::document::{DocumentHash, Documents, NoDocuments, Operations};
use super::json;
use super::request_kind::CallKind;

/// A batch is a read only if each of its calls is.
pub fn classify(
    query_string: &str,
    content_type: Option<&[u8]>,
    body: &[u8],
    documents: &dyn Documents,
) -> CallKind {
    let calls = call::calls(query_string, content_type, body).unwrap_or_default();
    let kinds: Vec<_> = calls.iter().map(|call| classify_call(call, documents)).collect();
    match kinds[..] {
        [only] => only,
        [_, ..] if kinds.iter().all(|kind| *kind == CallKind::Read) => CallKind::Read,
        _ => CallKind::Write,
    }
}

/// The hashes of the calls that send one in place of a document's text.
pub fn persisted_hashes(query_string: &str, content_type: Option<&[u8]>, body: &[u8]) -> Vec<DocumentHash> {
    let mut hashes = Vec::new();
    for call in call::calls(query_string, content_type, body).unwrap_or_default() {
        if let (None, Some(StoredDocument::Hash(hash))) = (call.document, call.stored) {
            hashes.push(hash);
        }
    }
    hashes
}

fn classify_call(call: &GraphqlCall, documents: &dyn Documents) -> CallKind {
    let operations = match (&call.document, call.stored) {
        (Some(text), stored) => {
            let hash = document::hash(text);
            // The server might run the stored document instead.
            if stored.is_some_and(|stored| stored != StoredDocument::Hash(hash)) {
                return CallKind::Write;
            }
            Some(documents.get(&hash).unwrap_or_else(|| {
                let operations = Operations::parse(text);
                documents.insert(hash, operations.clone());
                operations
            }))
        }
        (None, Some(StoredDocument::Hash(hash))) => documents.get(&hash),
        (None, _) if call.names_document() => None,
        (None, _) => return CallKind::NoCall,
    };
    match operations {
        Some(operations) if operations.only_reads(call.operation.as_deref()) => CallKind::Read,
        Some(_) => CallKind::Write,
        None => CallKind::UnknownDocument,
    }
}

/// Whether a result only says that the server does not have a persisted query, and so ran nothing.
pub fn is_not_found(result: &RawValue) -> bool {
    let says_so = |error: &RawValue| {
        let text = |pointer: &[&str]| json::at(error, pointer).and_then(json::text).unwrap_or_default();
        matches!(&*text(&["message"]), "PersistedQueryNotFound" | "PersistedQueryNotSupported")
            || matches!(
                &*text(&["extensions", "code"]),
                "PERSISTED_QUERY_NOT_FOUND" | "PERSISTED_QUERY_NOT_SUPPORTED"
            )
    };
    let members = json::Children::new(result);
    let errors = members.get("errors").and_then(json::elements).unwrap_or_default();
    members.get("data").is_none_or(|data| data.get() == "null") && errors.into_iter().any(says_so)
}

#[cfg(test)]
mod tests;
