//! An [`Index`] holds one test's recordings, grouped by the digests of their requests. A [`Progress`] says how far a
//! run has used them, and searches the groups.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use super::aliases::Aliases;
use super::fields::{self, Field};
use super::pattern::{Level, Pattern};
use super::variables::{self, Kind, Variable};
use crate::http::paths;
use crate::policy::{Policy, Upstream};
use crate::recording::files::directory::Stored;
use crate::recording::model::{Digest, Recording, Request};
use crate::rules::key::query;

#[derive(Default)]
pub struct Index {
    pub entries: Vec<Entry>,
    /// Positions in `entries`, in the order in which they are tried.
    groups: HashMap<(Level, Digest), Vec<usize>>,
    /// Most runs never ask for it, so it is not computed at the start.
    recorded_values: OnceLock<HashSet<String>>,
}

pub struct Entry {
    pub path: PathBuf,
    pub recording: Recording,
    pub fields: Vec<Field>,
    pub pattern: Pattern,
}

/// A recording that fits a request, and the aliases that it takes to fit.
pub struct Match {
    pub position: usize,
    pub secrets: Aliases,
}

/// What a search accepts.
pub struct Search<'a> {
    pub levels: &'a [Level],
    /// Whether a recording may be found after all its responses have been used.
    pub repeats: bool,
    /// Whether this generated value may stand for another.
    pub is_free: &'a dyn Fn(&Variable) -> bool,
    /// Whether a recording may be found at a level other than the exact one.
    pub is_unreserved: &'a dyn Fn(&Entry) -> bool,
}

pub struct Progress {
    pub aliases: Aliases,
    /// How many responses of each entry have been used.
    pub turns: Vec<usize>,
    /// How many entries at the start of each group are used up. Searches skip them.
    used_up: HashMap<(Level, Digest), usize>,
}

impl Index {
    pub fn new(recordings: Vec<Stored>, upstreams: &[Arc<Upstream>]) -> Result<Self, String> {
        let mut index = Self::default();
        let fallback = Policy::default();
        for Stored { path, recording } in recordings {
            let policy = policy_of(&recording.request, upstreams).unwrap_or(&fallback);
            let fields = fields::of_request(&recording.request, policy)
                .map_err(|error| format!("{}: cannot read its body: {error}", path.display()))?;
            let pattern = Pattern::new(&fields);
            for level in Level::ALL {
                index.groups.entry((level, pattern.digest(level))).or_default().push(index.entries.len());
            }
            index.entries.push(Entry { path, recording, fields, pattern });
        }
        // A new secret takes the lowest number that fits.
        for group in index.groups.values_mut() {
            group.sort_by_cached_key(|position| {
                let entry = index.entries.get(*position).into_iter();
                let placeholders = entry.flat_map(|entry| entry.pattern.placeholders());
                placeholders.map(|it| (it.kind, it.text.len(), it.text.as_str())).collect::<Vec<_>>()
            });
        }
        Ok(index)
    }

    /// Whether a variable with this text stands in any of these requests or responses.
    pub fn mentions(&self, text: &str) -> bool {
        let collect = || {
            let mut values = HashSet::new();
            for entry in &self.entries {
                let responses = entry.recording.responses.iter();
                let headers =
                    responses.clone().flat_map(|it| &it.headers.0).map(|(_, value)| value.as_bytes());
                let bodies = responses.flat_map(|it| it.body.pieces()).map(|piece| &piece[..]);
                let request = entry.fields.iter().flat_map(|field| [field.name.as_bytes(), &field.value]);
                for text in request.chain(headers).chain(bodies) {
                    values.extend(variables::find(text).map(|(_, variable)| variable.text));
                }
            }
            values
        };
        self.recorded_values.get_or_init(collect).contains(text)
    }
}

fn policy_of<'a>(request: &Request, upstreams: &'a [Arc<Upstream>]) -> Option<&'a Policy> {
    let upstream = upstreams.iter().find(|upstream| *upstream.name == request.upstream)?;
    let path = query::split(&request.target).0;
    Some(upstream.policy_for(&paths::read(if path.is_empty() { "/" } else { path })?.normal))
}

impl Progress {
    pub fn new(index: &Index) -> Self {
        Self { aliases: Aliases::default(), turns: vec![0; index.entries.len()], used_up: HashMap::new() }
    }

    /// The first recording that fits and has a response left, or else the last that fits. Gives the request's pattern
    /// too, in which generated values may have been replaced by their aliases.
    pub fn find(&mut self, index: &Index, fields: &[Field], search: &Search<'_>) -> Option<(Match, Pattern)> {
        let mut pattern = Pattern::new(fields);
        if search.levels.contains(&Level::Exact)
            && let Some(found) = self.find_at(Level::Exact, index, &pattern, search)
        {
            return Some((found, pattern));
        }
        if search.levels == [Level::Exact] {
            return None;
        }
        if let Some(translated) = self.aliases.translate(fields) {
            pattern = Pattern::new(&translated);
        }
        let found = search.levels.iter().find_map(|level| self.find_at(*level, index, &pattern, search))?;
        Some((found, pattern))
    }

    fn find_at(
        &mut self,
        level: Level,
        index: &Index,
        pattern: &Pattern,
        search: &Search<'_>,
    ) -> Option<Match> {
        let key = (level, pattern.digest(level));
        let group = index.groups.get(&key)?;
        let has_response_left = |position: &&usize| {
            let responses = index.entries.get(**position).map(|entry| entry.recording.responses.len());
            self.turns.get(**position).copied() < responses
        };
        let used_up = self.used_up.entry(key).or_default();
        *used_up += group.iter().skip(*used_up).take_while(|position| !has_response_left(position)).count();

        let fit = |position: &usize| {
            let entry = index.entries.get(*position)?;
            if level != Level::Exact && !(search.is_unreserved)(entry) {
                return None;
            }
            let mut secrets = Aliases::default();
            for (current, recorded) in pattern.variables.iter().zip(&entry.pattern.variables) {
                let fits = match current.kind {
                    Kind::Uuid | Kind::Timestamp => current == recorded || (search.is_free)(current),
                    _ => self.aliases.try_pair(&mut secrets, current, recorded),
                };
                if !fits {
                    return None;
                }
            }
            Some(Match { position: *position, secrets })
        };
        let unused = group.iter().skip(*used_up).filter(has_response_left).find_map(fit);
        if unused.is_none() && search.repeats { group.iter().rev().find_map(fit) } else { unused }
    }

    /// Uses `count` more responses of an entry, and gives how many had been used before.
    pub fn advance(&mut self, position: usize, count: usize) -> usize {
        let Some(turn) = self.turns.get_mut(position) else { return 0 };
        std::mem::replace(turn, *turn + count)
    }
}
