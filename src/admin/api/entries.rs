//! `GET /api/entries`: what is stored, in order of URL, a page at a time.

use super::params;
use super::params::Params;
use crate::admin::reply::{ApiError, ApiResult};
use crate::admin::schema::{EntryPage, EntrySummary};
use crate::admin::{Admin, reply};
use crate::model::{EntryId, IndexRange, Summary, Timestamp, is_hidden_tag};

const DEFAULT_PAGE_SIZE: usize = 100;
const MAX_PAGE_SIZE: usize = 1000;

impl Admin {
    pub(in crate::admin) fn entries(&self, params: Params) -> ApiResult {
        params.allow(&["prefix", "tag", "limit", "cursor"])?;
        let given = |name| params.text(name).map(|text| text.filter(|text| !text.is_empty()));
        let range = match (given("prefix")?, given("tag")?) {
            (prefix, None) => IndexRange::Prefix(prefix.map(params::prefix).transpose()?.unwrap_or_default()),
            (None, Some(tag)) => IndexRange::Tag(tag.into()),
            _ => return Err(ApiError::bad_request("give `prefix` or `tag`, not both")),
        };
        let limit = match given("limit")?.map(str::parse::<usize>) {
            None => DEFAULT_PAGE_SIZE,
            Some(Ok(limit @ 1..)) => limit.min(MAX_PAGE_SIZE),
            Some(_) => return Err(ApiError::bad_request("`limit` must be a whole number above 0")),
        };
        let after = given("cursor")?.map(parse_cursor).transpose()?;

        let now = self.cache.now();
        // The extra entry tells whether there is another page.
        let mut page = self.cache.store.list(&range, after, limit + 1, now);
        let mut next = None;
        if page.len() > limit {
            page.truncate(limit);
            next = page.last().map(|last| format!("{}.{}", last.id, last.url));
        }
        let entries = page.into_iter().map(|entry| describe(entry, now)).collect();
        Ok(reply::json(&EntryPage { entries, next }))
    }
}

/// A cursor is the id and the URL of the previous page's last entry.
fn parse_cursor(cursor: &str) -> Result<(&str, EntryId), ApiError> {
    let position = cursor.split_once('.').and_then(|(id, url)| Some((url, EntryId::parse(id)?)));
    position.ok_or_else(|| ApiError::bad_request("`cursor` must be the `next` of an earlier page"))
}

pub fn describe(entry: Summary, now: Timestamp) -> EntrySummary {
    EntrySummary {
        id: entry.id.to_string(),
        url: entry.url,
        upstream: entry.upstream,
        status: entry.status,
        state: entry.state.name().into(),
        size: entry.size,
        age: now.since(entry.age_zero).as_secs(),
        ttl: now.seconds_to(entry.fresh_until),
        tags: entry.tags.into_iter().filter(|tag| !is_hidden_tag(tag)).collect(),
        credentials: entry.has_credentials,
        tier: entry.tier.into(),
    }
}
