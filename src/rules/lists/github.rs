//! GitHub's second name for a repository. The first page of a list is at `/repos/OWNER/REPO/...`, and its `Link`
//! leads to `/repositories/ID/...`, so a write under the first name must also purge pages under the second.
//!
//! [`RepositoryNames`] learns each id's name from those links. A page is stored with hidden tags of that name, and a
//! write purges the tags. A page whose repository has no known name is purged by the same write to any repository.

use std::collections::HashMap;

use http::HeaderMap;

use super::collections;
use crate::model::{Entry, Scope, hidden_tag};
use crate::policy::Upstream;
use crate::rules::key::cache_key::RequestView;
use crate::rules::key::query;
use crate::rules::links;

/// At this many names, all are forgotten and learned again.
const MAX_NAMES: usize = 10_000;
/// GitHub's own limits are 39 characters for an owner and 100 for a repository.
const MAX_NAME_LENGTH: usize = 256;
const UNKNOWN: &str = "";
/// Stands for every list of a repository.
const ANY_LIST: &str = "*";

/// `owner/repo` in lower case, by id.
#[derive(Default)]
pub struct RepositoryNames(HashMap<u64, String>);

pub fn applies_to(upstream: &Upstream) -> bool {
    upstream.preset == Some("github")
}

impl RepositoryNames {
    /// Learns from the response to `target`, or tags its entry if it is a page under an id.
    pub fn label(&mut self, target: &str, headers: &HeaderMap, entry: &mut Entry) {
        if let Some((id, list)) = by_id(target) {
            let name = self.0.get(&id).map_or(UNKNOWN, String::as_str);
            entry.labels.add_tags([tag(name, list), tag(name, ANY_LIST)]);
        } else if let Some((name, _)) = by_name(target)
            && name.len() <= MAX_NAME_LENGTH
            && let Some(id) = linked_id(headers)
        {
            if self.0.len() == MAX_NAMES {
                self.0.clear();
            }
            self.0.insert(id, name);
        }
    }
}

/// The pages under an id that a write purges.
pub fn scopes(upstream: &Upstream, write: RequestView<'_>) -> Vec<Scope> {
    if !applies_to(upstream) {
        return Vec::new();
    }
    let Some((name, own_list)) = by_name(write.target) else { return Vec::new() };
    let mut lists = vec![own_list.to_owned()];
    // Which pages a glob or an unnamed list covers cannot be told from a tag.
    if write.policy.invalidates.is_some() {
        lists.push(ANY_LIST.to_owned());
    }
    for change in collections::changes(upstream, write.method, write.target) {
        match by_name(&change.url()) {
            Some((_, list)) if change.is_one_list => lists.push(list.to_owned()),
            _ => lists.push(ANY_LIST.to_owned()),
        }
    }
    lists.dedup();
    lists.iter().flat_map(|list| [tag(&name, list), tag(UNKNOWN, list)]).map(Scope::Tag).collect()
}

fn tag(name: &str, list: &str) -> Box<str> {
    hidden_tag("repository", format!("{name}\n{list}").as_bytes())
}

/// The repository's name and the rest of the path, for `/repos/OWNER/REPO/REST`.
fn by_name(target: &str) -> Option<(String, &str)> {
    let mut segments = query::split(target).0.split_once("/repos/")?.1.splitn(3, '/');
    let name = format!("{}/{}", segments.next()?, segments.next()?).to_ascii_lowercase();
    Some((name, segments.next().unwrap_or_default().trim_end_matches('/')))
}

/// The repository's id and the rest of the path, for `/repositories/ID/REST`.
fn by_id(target: &str) -> Option<(u64, &str)> {
    let (id, list) = query::split(target).0.split_once("/repositories/")?.1.split_once('/')?;
    Some((id.parse().ok()?, list.trim_end_matches('/')))
}

fn linked_id(headers: &HeaderMap) -> Option<u64> {
    let line = headers.get(http::header::LINK)?.to_str().ok()?;
    let link = links::related(line, "next").or_else(|| links::related(line, "prev"))?;
    by_id(link).map(|(id, _)| id)
}
