//! `GET /api/entries`: what is stored, in order of URL, a page at a time.

use super::params;
use super::params::{Params, TextSearch};
use crate::admin::reply::{ApiError, ApiResult};
use crate::admin::schema::{EntryPage, EntrySummary};
use crate::admin::{Admin, reply};
use crate::model::{EntryId, IndexRange, Summary, Timestamp, is_hidden_tag};

const MAX_PAGE_SIZE: usize = 1000;

impl Admin {
    pub(in crate::admin) async fn entries(&self, params: Params) -> ApiResult {
        params.allow(&["prefix", "tag", "q", "limit", "cursor"])?;
        let range = match (params.given("prefix")?, params.given("tag")?) {
            (prefix, None) => IndexRange::Prefix(prefix.map(params::prefix).transpose()?.unwrap_or_default()),
            (None, Some(tag)) => IndexRange::Tag(tag.into()),
            _ => return Err(ApiError::bad_request("give `prefix` or `tag`, not both")),
        };
        let search = TextSearch::new(params.given("q")?);
        let limit = params.limit(MAX_PAGE_SIZE)?;
        let after = params.given("cursor")?.map(parse_cursor).transpose()?;

        let now = self.cache.now();
        // The extra entry tells whether there is another page.
        let mut page = self.find_entries(&range, &search, after, limit + 1, now).await;
        let mut next = None;
        if page.len() > limit {
            page.truncate(limit);
            next = page.last().map(|last| format!("{}.{}", last.id, last.url));
        }
        let entries = page.into_iter().map(|entry| describe(entry, now)).collect();
        Ok(reply::json(&EntryPage { entries, next }))
    }

    /// The first `wanted` entries past `after` that match, or a few more. A long search lets other calls run.
    async fn find_entries(
        &self,
        range: &IndexRange,
        search: &TextSearch,
        after: Option<(&str, EntryId)>,
        wanted: usize,
        now: Timestamp,
    ) -> Vec<Summary> {
        let batch_size = if search.is_empty() { wanted } else { MAX_PAGE_SIZE };
        let mut after = after.map(|(url, id)| (url.to_owned(), id));
        let mut found = Vec::new();
        loop {
            let position = after.as_ref().map(|(url, id)| (url.as_str(), *id));
            let batch = self.cache.store.list(range, position, batch_size, now);
            after = batch.get(batch_size - 1).map(|last| (last.url.clone(), last.id));
            found.extend(batch.into_iter().filter(|entry| search.matches(&entry.url)));
            if after.is_none() || found.len() >= wanted {
                return found;
            }
            tokio::task::yield_now().await;
        }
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
        method: entry.method.name().into(),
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
