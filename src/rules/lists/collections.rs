//! Which lists a write changes, which copies of them are the writer's, and what a patch makes of a copy.
//!
//! A copy that could be patched is stored with hidden tags, by which every tier can find it.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use percent_encoding::percent_decode_str;

use super::splice::Edit;
use super::{pages, splice};
use crate::http::{conditionals, digests, encoding, fields, paths};
use crate::model::{Entry, Headers, Purge, Scope, SoftPurge, Timestamp, Unpatched, hidden_tag};
use crate::policy::{Collection, Policy, Sharing, Template, Upstream};
use crate::rules::key::cache_key::{KeyHasher, RequestView};
use crate::rules::key::{cache_key, query, secrets};
use crate::rules::{body_errors, dev_mode, json};

/// Clients send these with their writes alone, and they name no caller of their own.
const WRITE_ONLY_HEADERS: [&str; 7] = [
    "idempotency-key",
    "x-idempotency-key",
    "prefer",
    "x-csrf-token",
    "x-csrftoken",
    "x-xsrf-token",
    "x-requested-with",
];

/// One write's bearing on one list.
pub struct ListChange<'a> {
    upstream: &'a Upstream,
    pub collection: &'a Collection,
    /// Below the mount.
    path: String,
    /// Otherwise the write does not say which list it is, and `path` is what they all start with.
    pub is_one_list: bool,
    action: Action,
}

enum Action {
    /// With the id in the write's URL.
    Put(Option<String>),
    Remove(Option<String>),
    Other,
}

/// What a write did to an item.
#[derive(Clone)]
pub struct WrittenItem {
    id: String,
    known_as: Option<String>,
    /// `None` for a removal.
    item: Option<Box<serde_json::value::RawValue>>,
    may_add: bool,
}

fn path_of(target: &str) -> String {
    paths::normalise(query::split(target).0)
}

fn is_harmless(collection: &Collection, policy: &Policy, pair: &str) -> bool {
    collection.patch_query.contains(&query::name(pair))
        || collection.patch_query.contains(&format!("{}={}", query::name(pair), query::value(pair)))
        || secrets::is_credential(policy, pair)
        || pages::is_empty_cursor(policy, pair)
}

pub fn changes<'a>(upstream: &'a Upstream, method: &Method, target: &str) -> Vec<ListChange<'a>> {
    if upstream.collections.is_empty() {
        return Vec::new();
    }
    let path = path_of(target);
    let change = |collection: &'a Collection| {
        // Such as `?dry_run=1`, or `?team=b` for another list at the same path.
        let policy = upstream.policy_for(&path);
        let mut parameters = query::pairs(query::split(target).1);
        let is_qualified = parameters.any(|pair| !is_harmless(collection, policy, pair));
        let (of_item, of_list): (fn(_) -> _, fn(_) -> _) = match *method {
            _ if is_qualified => (|_| Action::Other, |_| Action::Other),
            Method::POST => (|_| Action::Other, Action::Put),
            Method::PUT | Method::PATCH => (Action::Put, |_| Action::Other),
            Method::DELETE => (Action::Remove, |_| Action::Other),
            _ => (|_| Action::Other, |_| Action::Other),
        };
        let rest = collection
            .item
            .iter()
            .flat_map(|item| [(&collection.path, None, of_list), (item, collection.id_name(item), of_item)]);
        let named = [
            (&collection.upsert_on, Action::Put as fn(_) -> _),
            (&collection.remove_on, Action::Remove),
            (&collection.fallback_on, |_| Action::Other),
        ];
        // Any other name in such a path may stand for something else than the item.
        let id = Some("id").filter(|id| collection.path.names().all(|shared| shared != *id));
        let named = named
            .into_iter()
            .flat_map(|(templates, action)| templates.iter().map(move |it| (it, id, action)));
        named.chain(rest).find_map(|(template, id, action): (&Template, Option<&str>, _)| {
            let bindings = template.bind(&path)?;
            let id = id.and_then(|name| bindings.get(name));
            let (path, is_one_list) = collection.path.fill(&bindings);
            let action = action(id.map(|id| percent_decode_str(id).decode_utf8_lossy().into_owned()));
            Some(ListChange { upstream, collection, path, is_one_list, action })
        })
    };
    upstream.collections.iter().filter_map(change).collect()
}

impl ListChange<'_> {
    pub fn url(&self) -> String {
        format!("{}{}", self.upstream.mount, self.path)
    }

    pub fn policy(&self) -> &std::sync::Arc<Policy> {
        self.upstream.policy_for(if self.path.is_empty() { "/" } else { &self.path })
    }

    /// What becomes of the written item, and of the copies of the list that are not patched. `policy` is the write's.
    pub fn fallback_purges(
        &self,
        policy: &Policy,
        written: Option<&WrittenItem>,
        now: Timestamp,
    ) -> Vec<Purge> {
        let soft_purge = if policy.soft_purges_on_write {
            // A developer must not be shown old data, however long the list takes.
            Some(dev_mode::last_resort(now))
        } else if self.collection.falls_back_to_stale {
            Some(SoftPurge { at: now, last_resort: false })
        } else {
            None
        };
        let of_list = self.scopes().into_iter().map(|scope| self.purge(scope, soft_purge));
        let of_item = self.item_tags(written).into_iter().map(|tag| self.purge(Scope::Tag(tag), None));
        of_list.chain(of_item).collect()
    }

    pub fn purge(&self, scope: Scope, soft_purge: Option<SoftPurge>) -> Purge {
        Purge { upstream: Some(self.upstream.name.clone()), scope, soft_purge }
    }

    /// Every copy of the list, whatever its query.
    fn scopes(&self) -> Vec<Scope> {
        let url = self.url();
        let with_any_query = |url: String| [Scope::Prefix(format!("{url}?").into()), Scope::Url(url.into())];
        if self.is_one_list {
            [format!("{url}/"), url].into_iter().flat_map(with_any_query).collect()
        } else {
            vec![Scope::Prefix(format!("{url}/").into())]
        }
    }

    /// `reply` is whole and decoded.
    pub fn written(&self, status: StatusCode, reply: &[u8]) -> Result<WrittenItem, Unpatched> {
        let collection = self.collection;
        if !matches!(status.as_u16(), 200 | 201 | 204) {
            return Err(Unpatched::Outcome);
        }
        let item = json::parse(reply).and_then(|reply| json::at(reply, &collection.written.0));
        let own_id = item.and_then(|item| json::text(json::at(item, &collection.id.0)?)).map(String::from);
        match &self.action {
            _ if !self.is_one_list => Err(Unpatched::Write),
            Action::Other => Err(Unpatched::Write),
            Action::Remove(in_url) => {
                let id = in_url.clone().or(own_id).ok_or(Unpatched::Reply)?;
                Ok(WrittenItem { id, known_as: None, item: None, may_add: false })
            }
            Action::Put(in_url) => {
                let (item, id) = item.zip(own_id).ok_or(Unpatched::Reply)?;
                if body_errors::meets_any(&collection.fallback_when, item) {
                    return Err(Unpatched::Write);
                }
                // An item that is updated and was not listed may be one that the list leaves out.
                let may_add = in_url.is_none() || status == StatusCode::CREATED;
                Ok(WrittenItem { id, known_as: in_url.clone(), item: Some(item.to_owned()), may_add })
            }
        }
    }

    /// Purging these tells later writes that this one has ended. Without an item, any may have been meant.
    pub fn item_tags(&self, written: Option<&WrittenItem>) -> Vec<Box<str>> {
        let ids = written.map_or(vec![None], |it| it.known_as.iter().chain([&it.id]).map(Some).collect());
        let tag = |id: Option<&String>| hidden_tag("item", format!("{}\n{id:?}", self.path).as_bytes());
        ids.into_iter().map(tag).collect()
    }

    /// The tag of the writer's own copies. What a writer with credentials is told must not enter a shared copy.
    pub fn writers_tag(&self, write: RequestView<'_>, written: &WrittenItem) -> Option<Box<str>> {
        let as_reader = RequestView { policy: self.policy(), parsed: None, ..write };
        if as_reader.policy.sharing == Sharing::Origin && as_reader.has_credentials() {
            return None;
        }
        Some(audience(&self.path, as_reader, Some(&written.id)))
    }
}

/// `item_id` is that of the item that the request writes.
fn audience(path: &str, request: RequestView<'_>, item_id: Option<&str>) -> Box<str> {
    let policy = request.policy;
    let mut fields = KeyHasher::default();
    fields.add(&policy.key_seed);
    fields.add(path.strip_suffix('/').unwrap_or(path).as_bytes());
    fields.add_headers_where(request.headers, policy, |name| {
        cache_key::enters_key(policy, name)
            && (!WRITE_ONLY_HEADERS.contains(&name.as_str())
                || policy.credential_headers.contains(name.as_str()))
    });
    if policy.sharing != Sharing::Everyone {
        for secret in request.credential_params() {
            fields.add(b"");
            fields.add(&query::bytes(secret));
        }
    }
    // Any other secret tells callers apart too, unless it only names the item, as `key` may.
    let names_caller =
        |pair: &&str| secrets::is_other_secret(policy, pair) && Some(&*query::value(pair)) != item_id;
    let keyed = query::keyed(policy, request.target);
    for secret in query::pairs(query::split(&keyed).1).filter(names_caller) {
        fields.add(b"");
        fields.add(&query::bytes(secret));
    }
    hidden_tag("list", fields.as_bytes())
}

pub fn own_tag(entry: &Entry) -> Box<str> {
    hidden_tag("entry", entry.id().to_string().as_bytes())
}

/// Gives the response to `request` its hidden tags, if it is a list that no parameter filters or sorts.
pub fn label(upstream: &Upstream, request: RequestView<'_>, entry: &mut Entry) {
    if upstream.collections.is_empty() {
        return;
    }
    let path = path_of(request.target);
    let policy = request.policy;
    let target = query::public(policy, request.target);
    let has_empty_body = matches!(request.body.trim_ascii(), b"" | b"{}");
    let form = match request.form() {
        None if has_empty_body => Some(""),
        form => form,
    };
    let is_whole_list = |collection: &Collection| {
        let is_harmless = |pair: &str| is_harmless(collection, policy, pair);
        collection.path.bind(&path).is_some()
            && form.is_some_and(|form| {
                query::pairs(query::split(&target).1).chain(query::pairs(form)).all(is_harmless)
            })
    };
    let is_later_page = pages::is_first(&request) == Some(false);
    if entry.status == StatusCode::OK && !is_later_page && upstream.collections.iter().any(is_whole_list) {
        let hidden = [audience(&path, request, None), own_tag(entry)];
        entry.labels.add_tags(hidden);
    }
}

/// The list's new text. `text` is the decoded body of a copy with these headers.
pub fn patch(
    collection: &Collection,
    policy: &Policy,
    headers: &HeaderMap,
    text: &Bytes,
    written: &WrittenItem,
) -> Result<Vec<u8>, Unpatched> {
    let document = json::parse(text).ok_or(Unpatched::List)?;
    if pages::may_go_on(policy, headers, document) {
        return Err(Unpatched::NextPage);
    }
    let WrittenItem { id, known_as, item, may_add } = written;
    let edit = match item {
        Some(item) => Edit::Put { id, known_as: known_as.as_deref(), item, may_add: *may_add },
        None => Edit::Remove { id },
    };
    splice::apply(collection, text, document, &edit)
}

/// The headers of a patched list: nothing in them describes the old bytes.
pub fn patched_headers(mut headers: HeaderMap, text: &[u8]) -> Headers {
    if headers.contains_key(header::CONTENT_ENCODING) {
        encoding::describe_decoded(&mut headers);
    }
    fields::remove_where(&mut headers, |name| {
        matches!(name.as_str(), "etag" | "last-modified") || digests::is_digest(name)
    });
    let etag = format!("{}{:.32}\"", conditionals::OWN_ETAG, blake3::hash(text).to_hex());
    headers.extend(HeaderValue::try_from(etag).ok().map(|etag| (header::ETAG, etag)));
    Headers::new(&headers)
}
