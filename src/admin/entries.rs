//! `GET /api/entries`: what is stored, in order of URL, a page at a time.

use serde_json::{Value, json};

use super::input::Input;
use super::reply::{Refusal, Replied};
use super::{Admin, input, reply};
use crate::model::{EntryId, IndexRange, Summary, Timestamp, is_hidden_tag};

const USUAL_PAGE: usize = 100;
const MAX_PAGE: usize = 1000;

impl Admin {
    pub(super) fn entries(&self, input: Input) -> Replied {
        input.allow(&["prefix", "tag", "limit", "cursor"])?;
        let given = |name| input.text(name).map(|text| text.filter(|text| !text.is_empty()));
        let span = match (given("prefix")?, given("tag")?) {
            (prefix, None) => IndexRange::Prefix(prefix.map(input::prefix).transpose()?.unwrap_or_default()),
            (None, Some(tag)) => IndexRange::Tag(tag.into()),
            _ => return Err(Refusal::bad("give `prefix` or `tag`, not both")),
        };
        let limit = given("limit")?.map_or(Some(USUAL_PAGE), |limit| limit.parse().ok().filter(|it| *it > 0));
        let limit =
            limit.ok_or_else(|| Refusal::bad("`limit` must be a whole number above 0"))?.min(MAX_PAGE);
        let after = given("cursor")?.map(|cursor| {
            let position = cursor.split_once('.').and_then(|(id, url)| Some((url, EntryId::parse(id)?)));
            position.ok_or_else(|| Refusal::bad("`cursor` must be the `next` of an earlier page"))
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
