//! A [`ParsedBody`] holds all that the cache needs to know of a request's body, so that the body is parsed once, and
//! a large one on another thread than those that serve hits.

use std::borrow::Cow;
use std::ops::Range;

use http::header;

use super::body::{self, Canonical, Format};
use super::cache_key::RequestView;
use super::{query, rounding, secrets};
use crate::policy::{BodyRules, Pointer, Policy, Sharing};
use crate::rules::graphql::{self, Documents};
use crate::rules::jsonrpc;
use crate::rules::lists::pages;
use crate::rules::request_kind::CallKind;

#[derive(Clone)]
pub struct ParsedBody {
    /// What the body says of the request, under `graphql` or `jsonrpc_reads`. Otherwise `Read`.
    pub kind: CallKind,
    /// Where a JSON-RPC read has its `id`.
    pub rpc_id: Option<Range<usize>>,
    /// What stands for the body in the cache key.
    pub digest: blake3::Hash,
    /// For a page with its cursor in JSON: the digest under which version 0.1.0 stored it.
    pub former_digest: Option<blake3::Hash>,
    /// The digest stands for the `Content-Type` too, which names a multipart boundary.
    pub covers_content_type: bool,
    /// The value of a form's page parameter, which the digest leaves out.
    pub form_cursor: Option<Vec<u8>>,
    /// The body holds a cursor.
    pub is_later_page: bool,
    /// The pairs of a form that are secret parameters, as a form.
    pub form_secrets: String,
}

impl ParsedBody {
    pub fn new(request: &RequestView<'_>, documents: &dyn Documents) -> Self {
        let policy = request.policy;
        let rpc_id = rpc_id(request);
        let kind = if policy.graphql {
            graphql_kind(request, documents)
        } else if policy.jsonrpc_reads.is_some() && rpc_id.is_none() {
            CallKind::Write
        } else {
            CallKind::Read
        };
        let form = request.form().unwrap_or_default();
        let mut parsed = Self {
            kind,
            digest: blake3::Hash::from_bytes([0; 32]),
            former_digest: None,
            covers_content_type: false,
            form_cursor: policy.pages.as_ref().and_then(|pages| pages::split(pages, form).cursor),
            is_later_page: policy.pages.as_ref().is_some_and(|pages| pages::has_cursor(pages, form)),
            form_secrets: query::pairs(form)
                .filter(|pair| secrets::is_secret(policy, pair))
                .collect::<Vec<_>>()
                .join("&"),
            rpc_id,
        };
        parsed.set_digest(request);
        parsed
    }

    /// Whether parsing costs more than hashing.
    pub fn is_costly(request: &RequestView<'_>) -> bool {
        let policy = request.policy;
        policy.graphql
            || policy.jsonrpc_reads.is_some()
            || policy.pages.is_some()
            || policy.body.is_active()
            || request.is_form()
    }

    fn set_digest(&mut self, request: &RequestView<'_>) {
        let policy = request.policy;
        let content = keyed_content(request, self.rpc_id.clone());
        let format = if policy.body.is_active() || policy.pages.is_some() { format(request) } else { None };
        let cursor = match (&policy.pages, &format) {
            (Some(pages), Some(Format::Json)) => {
                pages::cursor_in_request(pages, &content).map(|raw| (pages, raw))
            }
            _ => None,
        };
        self.is_later_page |= cursor.is_some();
        let mut rules = Cow::Borrowed(&policy.body);
        // A page refresh cannot know where in the body a client puts its cursor.
        if let Some((pages, _)) = &cursor {
            rules.to_mut().ignore.push(pages.pointer());
        }
        // Calls to two methods never mean the same.
        if self.rpc_id.is_some() && policy.body.only.is_some() {
            rules.to_mut().only.get_or_insert_default().push(Pointer(vec!["method".into()]));
        }
        let canonical = match &format {
            Some(format) if rules.is_active() => canonical(policy, &rules, format, &content),
            _ => None,
        };
        let Some(canonical) = canonical else {
            self.digest = blake3::hash(&content);
            return;
        };
        let mut hasher = blake3::Hasher::new_derive_key("staleway canonical body 1");
        hasher.update(blake3::hash(&canonical.bytes).as_bytes());
        if let Some((_, cursor)) = cursor {
            hasher.update(&[u8::from(cursor.is_number)]).update(&cursor.text);
        }
        // Without its hash, one persisted query would get another's result.
        if policy.graphql && (policy.body.only.is_some() || !policy.body.ignore.is_empty()) {
            let query_string = query::split(request.target).1;
            let content_type = request.headers.get(header::CONTENT_TYPE).map(|value| value.as_bytes());
            for hash in graphql::persisted_hashes(query_string, content_type, request.body) {
                hasher.update(&hash);
            }
        }
        self.digest = hasher.finalize();
        if !policy.body.is_active() {
            self.former_digest = Some(blake3::hash(&content));
        }
        self.covers_content_type = matches!(format, Some(Format::Multipart { .. }));
    }
}

/// The fields that enter the key, whether or not their order does. It is for explaining a miss.
pub fn keyed_fields(request: &RequestView<'_>) -> Option<Canonical> {
    let content = keyed_content(request, rpc_id(request));
    canonical(request.policy, &request.policy.body, &format(request)?, &content)
}

fn canonical(policy: &Policy, rules: &BodyRules, format: &Format, content: &[u8]) -> Option<Canonical> {
    body::canonical(rules, format, content, &|name| secrets::is_secret(policy, name))
}

/// `None` for a body that has no fields, or that the upstream would read otherwise than we do.
pub fn format(request: &RequestView<'_>) -> Option<Format> {
    let mut content_types = request.headers.get_all(header::CONTENT_TYPE).iter();
    let content_type = content_types.next()?.to_str().ok()?;
    if content_types.next().is_some() || request.headers.contains_key(header::CONTENT_ENCODING) {
        return None;
    }
    let format = Format::from_content_type(content_type)?;
    // curl sends JSON as a form unless told otherwise. Without these signs, no server can find a field in it.
    let is_json = request.body.starts_with(b"{") && memchr::memchr3(b'&', b'=', b';', request.body).is_none();
    Some(if format == Format::Form && is_json { Format::Json } else { format })
}

fn rpc_id(request: &RequestView<'_>) -> Option<Range<usize>> {
    let reads = request.policy.jsonrpc_reads.as_ref()?;
    if request.headers.contains_key(header::CONTENT_ENCODING) {
        return None;
    }
    jsonrpc::read_call_id(reads, request.body)
}

fn graphql_kind(request: &RequestView<'_>, documents: &dyn Documents) -> CallKind {
    if request.headers.contains_key(header::CONTENT_ENCODING) {
        return CallKind::Write;
    }
    let content_type = request.headers.get(header::CONTENT_TYPE).map(|value| value.as_bytes());
    graphql::classify(query::split(request.target).1, content_type, request.body, documents)
}

/// The body without what never enters a key: a JSON-RPC `id`, a form's cursor, and whatever rounding takes off.
fn keyed_content<'a>(request: &RequestView<'a>, rpc_id: Option<Range<usize>>) -> Cow<'a, [u8]> {
    let policy = request.policy;
    if let Some(id) = rpc_id {
        let mut call = request.body.to_vec();
        call.splice(id, *b"0");
        return call.into();
    }
    if !policy.query_round.is_empty()
        && let Some(Format::Multipart { boundary }) = format(request)
        && let Some(rounded) = rounding::multipart(policy, request.body, &boundary)
    {
        return rounded.into();
    }
    let Some(form) = request.form() else { return request.body.into() };
    let form = match &policy.pages {
        Some(pages) => pages::split(pages, form).rest,
        None => form.into(),
    };
    let drops_credentials = policy.sharing == Sharing::Everyone;
    let mut pairs: Vec<Cow<'_, str>> = Vec::new();
    for pair in form.split('&') {
        if !(drops_credentials && secrets::is_credential(policy, pair)) {
            pairs.push(rounding::pair(policy, pair).map_or(pair.into(), Cow::Owned));
        }
    }
    pairs.join("&").into_bytes().into()
}
