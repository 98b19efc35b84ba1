//! Paged lists: which page a request asks for, and how to ask for the next.

use std::borrow::Cow;

use http::{HeaderMap, header};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::http::fields;
use crate::model::{Entry, Scope, Timestamp, hidden_tag};
use crate::policy::{Pages, Policy};
use crate::rules::key::body::Format;
use crate::rules::key::cache_key::RequestView;
use crate::rules::key::{parsed_body, query};
use crate::rules::{json, links, request_kind};

/// Where APIs that `pages` says nothing about usually keep their next page.
const NEXT_PAGE_FIELDS: [&[&str]; 9] = [
    &["response_metadata", "next_cursor"],
    &["links", "next"],
    &["next"],
    &["next_cursor"],
    &["nextCursor"],
    &["next_page_token"],
    &["nextPageToken"],
    &["has_more"],
    &["hasMore"],
];

/// What names a later page. In JSON it is a string or a number.
pub struct Cursor {
    pub text: Vec<u8>,
    pub is_number: bool,
}

impl Cursor {
    fn from_json(value: &RawValue) -> Option<Self> {
        let text = json::text(value).filter(|text| !text.is_empty())?;
        Some(Self { text: text.as_bytes().into(), is_number: !value.get().starts_with('"') })
    }
}

/// A query or form without its page parameter, and that parameter's value.
pub struct Split<'a> {
    pub rest: Cow<'a, str>,
    pub cursor: Option<Vec<u8>>,
}

/// A parameter that is repeated, or that some servers would split, stays where it is.
pub fn split<'a>(pages: &Pages, parameters: &'a str) -> Split<'a> {
    let (own, rest): (Vec<&str>, Vec<&str>) =
        query::pairs(parameters).partition(|pair| query::name(pair) == pages.param);
    match own[..] {
        [pair] if !pair.contains(';') => {
            let value = query::bytes(query::split_pair(pair).1);
            Split { rest: rest.join("&").into(), cursor: Some(value).filter(|value| !value.is_empty()) }
        }
        _ => Split { rest: parameters.into(), cursor: None },
    }
}

/// As `split`, for a path with its query.
pub fn split_target<'a>(policy: &Policy, target: &'a str) -> Split<'a> {
    let Some((pages, (path, parameters))) =
        policy.pages.as_ref().and_then(|pages| Some(pages).zip(target.split_once('?')))
    else {
        return Split { rest: target.into(), cursor: None };
    };
    let Split { rest, cursor } = split(pages, parameters);
    Split { rest: if rest.is_empty() { path.into() } else { format!("{path}?{rest}").into() }, cursor }
}

pub fn is_empty_cursor(policy: &Policy, pair: &str) -> bool {
    policy
        .pages
        .as_ref()
        .is_some_and(|pages| query::name(pair) == pages.param && query::value(pair).is_empty())
}

/// `None` where the route has no pages.
pub fn is_first(request: &RequestView<'_>) -> Option<bool> {
    let pages = request.policy.pages.as_ref()?;
    let is_in_body = !request.body.is_empty() && request.parsed_body().is_later_page;
    Some(!is_in_body && !has_cursor(pages, query::split(request.target).1))
}

/// Whether a query or a form has a page parameter with a value.
pub fn has_cursor(pages: &Pages, parameters: &str) -> bool {
    query::pairs(parameters).any(|pair| query::name(pair) == pages.param && !query::value(pair).is_empty())
}

/// The cursor in a request's JSON body.
pub fn cursor_in_request(pages: &Pages, body: &[u8]) -> Option<Cursor> {
    Cursor::from_json(json::at(json::parse(body)?, &pages.pointer().0)?)
}

/// The JSON body of the first page's request, for another page. `None` if that request has no place for a cursor.
pub fn json_for_page(first: &RequestView<'_>, pages: &Pages, cursor: &Cursor) -> Option<Vec<u8>> {
    let has_parameter =
        query::pairs(query::split(first.target).1).any(|pair| query::name(pair) == pages.param);
    if has_parameter || parsed_body::format(first)? != Format::Json {
        return None;
    }
    let pointer = pages.pointer();
    let (name, parent) = pointer.0.split_last()?;
    let parent = json::at(json::parse(first.body)?, parent)?;
    let text = str::from_utf8(&cursor.text).ok()?;
    let value = if cursor.is_number { text.to_owned() } else { Value::from(text).to_string() };
    let (place, text) = match json::Children::new(parent).get(name) {
        Some(old) => (json::range_in(first.body, old), value),
        None => {
            let comma = if json::members(parent)?.is_empty() { "" } else { "," };
            let end = json::range_in(first.body, parent).end - 1;
            (end..end, format!("{comma}{}:{value}", Value::from(name.as_str())))
        }
    };
    let mut body = first.body.to_vec();
    body.splice(place, text.into_bytes());
    Some(body)
}

fn pair(pages: &Pages, cursor: &[u8]) -> String {
    let encode = |bytes| form_urlencoded::byte_serialize(bytes).collect::<String>();
    format!("{}={}", encode(pages.param.as_bytes()), encode(cursor))
}

/// `target` has no page parameter yet.
pub fn with_cursor(pages: &Pages, target: &str, cursor: &[u8]) -> String {
    format!("{target}{}{}", if target.contains('?') { '&' } else { '?' }, pair(pages, cursor))
}

/// The target and the body of the first page's request, for another page.
pub fn request_for_page(first: &RequestView<'_>, pages: &Pages, cursor: &[u8]) -> (String, Vec<u8>) {
    let target = split_target(first.policy, first.target).rest;
    let is_form = fields::is_media_type(first.headers, "application/x-www-form-urlencoded");
    if !is_form || !request_kind::carries_body(first.method) || target.len() < first.target.len() {
        return (with_cursor(pages, &target, cursor), first.body.into());
    }
    let form = split(pages, first.form().unwrap_or_default()).rest;
    let separator = if form.is_empty() { "" } else { "&" };
    (target.into(), format!("{form}{separator}{}", pair(pages, cursor)).into())
}

/// The hidden tag that this caller's pages of one list share. `None` where the route has no pages.
pub fn list_tag(request: RequestView<'_>) -> Option<Box<str>> {
    let form = split(request.policy.pages.as_ref()?, request.form().unwrap_or_default()).rest;
    let target = split_target(request.policy, request.target).rest;
    // Any other body is left out with its cursor, so a caller's lists that differ only in it share a tag.
    let first_page = RequestView { target: &target, body: form.as_bytes(), parsed: None, ..request };
    Some(hidden_tag("pages", &[&first_page.key().0[..], &request.caller().0.to_le_bytes()].concat()))
}

/// Gives a later page its list's tag, by which a refusal of the first page finds it.
pub fn label(request: RequestView<'_>, entry: &mut Entry) {
    if is_first(&request) == Some(false) {
        entry.labels.add_tags(list_tag(request));
    }
}

/// What a purge of `url` removes. Purging a list's first page also removes the later pages.
pub fn scopes(policy: &Policy, url: Box<str>) -> Vec<Scope> {
    match &policy.pages {
        Some(pages) if split_target(policy, &url).cursor.is_none() => {
            let later_pages = crate::http::paths::normalise(&with_cursor(pages, &url, b"")).into();
            vec![Scope::Url(url), Scope::Prefix(later_pages)]
        }
        _ => vec![Scope::Url(url)],
    }
}

/// The URL of `Link: rel="next"`.
pub fn next_link(headers: &HeaderMap) -> Option<&str> {
    headers
        .get_all(header::LINK)
        .iter()
        .filter_map(|line| line.to_str().ok())
        .find_map(|line| links::related(line, "next"))
}

pub fn cursor_in_link(pages: &Pages, link: &str) -> Option<Vec<u8>> {
    split(pages, query::split(link.split('#').next()?).1).cursor
}

/// A page whose body is not JSON, and so does not say whether the list continues.
pub struct UnreadablePage;

/// The next page's cursor, or `None` on the last page.
pub fn cursor_in_body(pages: &Pages, body: &[u8]) -> Result<Option<Cursor>, UnreadablePage> {
    let document = json::parse(body).ok_or(UnreadablePage)?;
    let pointer = pages.next.as_ref().ok_or(UnreadablePage)?;
    let Some(cursor) = json::at(document, &pointer.0).and_then(Cursor::from_json) else { return Ok(None) };
    // Many APIs give the next page's whole URL.
    let value = String::from_utf8_lossy(&cursor.text);
    let is_url = ["http://", "https://", "/", "?"].iter().any(|start| value.starts_with(start));
    if is_url && let Some(text) = cursor_in_link(pages, &value) {
        return Ok(Some(Cursor { text, is_number: false }));
    }
    Ok(Some(cursor))
}

/// Whether anything says that this is not the whole list.
pub fn may_go_on(policy: &Policy, headers: &HeaderMap, document: &RawValue) -> bool {
    let is_set = |value: &RawValue| !matches!(value.get(), "null" | "false" | "\"\"" | "0");
    let stated = policy.pages.as_ref().and_then(|pages| json::at(document, &pages.next.as_ref()?.0));
    let top = document.get().starts_with('{').then(|| json::Children::new(document));
    let usual = NEXT_PAGE_FIELDS.iter().filter_map(|sign| {
        let (first, rest) = sign.split_first()?;
        json::at(top.as_ref()?.get(first)?, rest)
    });
    next_link(headers).is_some() || usual.chain(stated).any(is_set)
}

/// How many items would fill the page at `target`, if its headers say that it is the last of its list.
///
/// An item that is added after a full last page changes only its `Link`. A 304 does not show that, so such a page
/// must be fetched without validators.
pub fn size_if_last(policy: &Policy, target: &str, entry: &Entry) -> Option<usize> {
    let size = policy.pages.as_ref()?.size.as_ref()?;
    if next_link(&entry.headers.to_map()).is_some() {
        return None;
    }
    let chosen = query::pairs(query::split(target).1).filter(|pair| query::name(pair) == size.param).last();
    let chosen = chosen.and_then(|pair| query::value(pair).parse().ok()).filter(|items| *items > 0);
    Some(chosen.unwrap_or(size.default).min(size.max))
}

/// `None` if the page is not a JSON array.
pub fn count_items(page: &[u8]) -> Option<usize> {
    Some(json::elements(json::parse(page)?)?.len())
}

/// A configured lifetime counts from arrival, and the pages of a list arrive with its last.
pub fn set_response_time(entry: &mut Entry, now: Timestamp) {
    let late = now.since(entry.timing.response_time);
    (entry.timing.request_time, entry.timing.response_time) = (entry.timing.request_time + late, now);
    if entry.freshness.ttl_from_config {
        entry.freshness.end_freshness_at(entry.freshness.fresh_until + late);
    }
}
