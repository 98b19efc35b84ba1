//! `GET /api/entries`: what is stored, in order of URL, a page at a time.

use serde_json::{Value, json};

use super::params;
use super::params::Params;
use crate::admin::reply::{ApiError, ApiResult};
use crate::admin::{Admin, reply};
use crate::model::{EntryId, IndexRange, Summary, Timestamp, is_hidden_tag};

const DEFAULT_PAGE_SIZE: usize = 100;
const MAX_PAGE_SIZE: usize = 1000;

impl Admin {
    pub(in crate::admin) fn entries(&self, params: Params) -> ApiResult {
        params.allow(&["prefix", "tag", "limit", "cursor"])?;
        let given = |name| params.text(name).map(|text| text.filter(|text| !text.is_empty()));
        let span = match (given("prefix")?, given("tag")?) {
            (prefix, None) => IndexRange::Prefix(prefix.map(params::prefix).transpose()?.unwrap_or_default()),
            (None, Some(tag)) => IndexRange::Tag(tag.into()),
            _ => return Err(ApiError::bad_request("give `prefix` or `tag`, not both")),
        };
        let limit =
            given("limit")?.map_or(Some(DEFAULT_PAGE_SIZE), |limit| limit.parse().ok().filter(|it| *it > 0));
        let limit = limit
            .ok_or_else(|| ApiError::bad_request("`limit` must be a whole number above 0"))?
            .min(MAX_PAGE_SIZE);
        let after = given("cursor")?.map(|cursor| {
            let position = cursor.split_once('.').and_then(|(id, url)| Some((url, EntryId::parse(id)?)));
            position.ok_or_else(|| ApiError::bad_request("`cursor` must be the `next` of an earlier page"))
        });

        let now = self.cache.now();
        let mut page = self.cache.store.list(&span, after.transpose()?, limit + 1, now);
        let has_more = page.len() > limit;
        page.truncate(limit);
        let next = page.last().filter(|_| has_more).map(|last| format!("{}.{}", last.id, last.url));
        let entries: Vec<Value> = page.iter().map(|entry| describe(entry, now)).collect();
        Ok(reply::json(&json!({ "entries": entries, "next": next })))
    }
}

pub fn describe(entry: &Summary, now: Timestamp) -> Value {
    json!({
        "id": entry.id.to_string(),
        "url": entry.url,
        "upstream": entry.upstream,
        "status": entry.status,
        "state": entry.state.name(),
        "size": entry.size,
        "age": now.since(entry.age_zero).as_secs(),
        "ttl": now.seconds_to(entry.fresh_until),
        "tags": entry.tags.iter().filter(|tag| !is_hidden_tag(tag)).collect::<Vec<_>>(),
        "credentials": entry.has_credentials,
        "tier": entry.tier,
    })
}
