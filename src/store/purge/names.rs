//! [`PurgedNames`] remembers the last purge of each URL, prefix, tag and glob, long after the log has dropped it.
//!
//! It answers one question, at a cost that does not grow with the number of purges: has any purge since a given one
//! covered this entry? So slow work is not thrown away because many unrelated writes passed meanwhile.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::RandomState;

use crate::model::{Purge, PurgeTarget, Scope};

/// The names in one generation: as many as a table of 4.25 MiB holds.
const MAX_NAMES: usize = 229_376;
const MAX_GLOBS: usize = 1024;

#[derive(Clone, Copy, Hash)]
enum NameKind {
    Url,
    Prefix,
    Tag,
}

/// Purges are known by their numbers, counted from 1. An epoch is the number of the last purge before it.
#[derive(Default)]
pub struct PurgedNames {
    hasher: RandomState,
    newer: Generation,
    older: Generation,
    /// Purges by glob, the least recent first.
    globs: Vec<(Purge, u64)>,
    /// Purges up to this one may have been forgotten.
    forgotten: u64,
}

#[derive(Default)]
struct Generation {
    /// By the name's hash.
    last_purge: HashMap<u64, u64>,
    /// The last purge of a prefix of each length.
    prefix_lengths: BTreeMap<usize, u64>,
    newest: u64,
}

impl PurgedNames {
    pub fn add(&mut self, purge: &Purge, number: u64) {
        let (kind, text) = match &purge.scope {
            Scope::Url(url) => (NameKind::Url, url),
            Scope::Prefix(prefix) => (NameKind::Prefix, prefix),
            Scope::Tag(tag) => (NameKind::Tag, tag),
            Scope::Paths { .. } => return self.add_glob(purge, number),
        };
        if self.newer.last_purge.len() >= MAX_NAMES {
            self.forgotten = self.forgotten.max(self.older.newest);
            self.older = std::mem::take(&mut self.newer);
        }
        let hash = self.hash(kind, purge.upstream.as_deref(), text.as_bytes());
        self.newer.last_purge.insert(hash, number);
        self.newer.newest = number;
        if matches!(kind, NameKind::Prefix) {
            self.newer.prefix_lengths.insert(text.len(), number);
        }
    }

    fn add_glob(&mut self, purge: &Purge, number: u64) {
        self.globs.retain(|(known, _)| known.upstream != purge.upstream || known.scope != purge.scope);
        if self.globs.len() >= MAX_GLOBS {
            self.forgotten = self.forgotten.max(self.globs.remove(0).1);
        }
        self.globs.push((purge.clone(), number));
    }

    /// Whether a purge after `epoch` covers the entry, or may have.
    pub fn covers(&self, epoch: u64, entry: &impl PurgeTarget) -> bool {
        let upstream = entry.upstream();
        let url = entry.url().as_bytes();
        let is_named = |kind, text: &[u8]| self.is_named(epoch, kind, upstream, text);
        let lengths = self.newer.prefix_lengths.range(..=url.len());
        let lengths = lengths.chain(self.older.prefix_lengths.range(..=url.len()));
        let mut prefixes =
            lengths.filter(|(_, last)| **last > epoch).filter_map(|(length, _)| url.get(..*length));
        let mut globs = self.globs.iter().rev().take_while(|(_, last)| *last > epoch);
        is_named(NameKind::Url, url)
            || prefixes.any(|prefix| is_named(NameKind::Prefix, prefix))
            || entry.tags().any(|tag| is_named(NameKind::Tag, tag.as_bytes()))
            || globs.any(|(purge, _)| purge.covers(entry))
    }

    /// Whether a purge after `epoch` has named the tag, or may have.
    pub fn has_tag(&self, epoch: u64, upstream: &str, tag: &str) -> bool {
        self.is_named(epoch, NameKind::Tag, upstream, tag.as_bytes())
    }

    fn is_named(&self, epoch: u64, kind: NameKind, upstream: &str, text: &[u8]) -> bool {
        if epoch < self.forgotten {
            return true;
        }
        [Some(upstream), None].into_iter().any(|upstream| {
            let hash = self.hash(kind, upstream, text);
            let last = self.newer.last_purge.get(&hash).or_else(|| self.older.last_purge.get(&hash));
            last.is_some_and(|last| *last > epoch)
        })
    }

    fn hash(&self, kind: NameKind, upstream: Option<&str>, text: &[u8]) -> u64 {
        self.hasher.hash_one((kind, upstream, text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::ResourceId;

    #[test]
    fn past_two_generations_old_work_counts_as_purged() {
        let mut names = PurgedNames::default();
        let resource = ResourceId { upstream: "api".into(), url: "/untouched".into() };
        let entry = (&resource, &[][..]);
        let last = 2 * MAX_NAMES as u64 + 1;
        for number in 1..=last {
            if number == last {
                assert!(!names.covers(0, &entry));
            }
            names.add(&Purge { scope: Scope::Url(number.to_string().into()), ..Purge::everything() }, number);
        }
        assert!(names.covers(0, &entry));
        assert!(!names.covers(MAX_NAMES as u64, &entry));
    }
}
