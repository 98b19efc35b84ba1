//! The names by which groups of entries are purged (RFC 9875, and the headers of CDNs).

use http::{HeaderMap, HeaderName};

use crate::model::NoCacheReason;

/// A response with more is not stored: dropping a tag would let it survive that tag's purge.
const MAX_TAGS: usize = 1024;

pub fn from_headers(response: &HeaderMap) -> Result<Box<[Box<str>]>, NoCacheReason> {
    let holds_tags =
        |name: &HeaderName| matches!(name.as_str(), "cache-groups" | "surrogate-key" | "cache-tag");
    if !response.keys().any(holds_tags) {
        return Ok(Box::default());
    }
    let mut tags = groups(response, "cache-groups");
    for (name, separators) in [("surrogate-key", &b" \t"[..]), ("cache-tag", b",")] {
        let lines = response.get_all(name).into_iter();
        let words = lines.flat_map(|line| line.as_bytes().split(|byte| separators.contains(byte)));
        let words = words.map(<[u8]>::trim_ascii).filter(|word| !word.is_empty());
        tags.extend(words.map(|word| String::from_utf8_lossy(word).into()));
    }
    tags.sort_unstable();
    tags.dedup();
    if tags.len() > MAX_TAGS { Err(NoCacheReason::TooManyTags) } else { Ok(tags.into()) }
}

/// The groups that the response to a write asks to have purged.
pub fn invalidated(response: &HeaderMap) -> Vec<Box<str>> {
    groups(response, "cache-group-invalidation")
}

fn groups(response: &HeaderMap, name: &str) -> Vec<Box<str>> {
    let lists = response
        .get_all(name)
        .into_iter()
        .filter_map(|line| sfv::Parser::new(line.as_bytes()).parse::<sfv::List>().ok());
    let group = |member| match member {
        sfv::ListEntry::Item(item) => item.bare_item.as_string().map(|group| group.as_str().into()),
        sfv::ListEntry::InnerList(_) => None,
    };
    lists.flatten().filter_map(group).collect()
}
