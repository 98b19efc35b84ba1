//! [`Aliases`] say which recorded value each secret or generated value of this run stands for, within one test.
//!
//! A secret gets its alias when a request with it first matches. If requests come in the recorded order, that numbers
//! secrets by first use. If they do not, the match still succeeds wherever some numbering fits.

use std::collections::{HashMap, HashSet};

use super::fields::Field;
use super::variables::{self, Kind, Variable};

#[derive(Default)]
pub struct Aliases {
    recorded: HashMap<String, String>,
    /// The values of `recorded`.
    taken: HashSet<String>,
}

impl Aliases {
    pub fn get(&self, current: &str) -> Option<&str> {
        self.recorded.get(current).map(String::as_str)
    }

    pub fn count(&self) -> usize {
        self.recorded.len()
    }

    pub fn is_taken(&self, recorded: &str) -> bool {
        self.taken.contains(recorded)
    }

    /// A value keeps its first alias.
    pub fn insert(&mut self, current: &str, recorded: &str) {
        if !self.recorded.contains_key(current) {
            self.recorded.insert(current.into(), recorded.into());
            self.taken.insert(recorded.into());
        }
    }

    pub fn extend(&mut self, added: Self) {
        for (current, recorded) in added.recorded {
            self.insert(&current, &recorded);
        }
    }

    /// Whether `current` can stand for `recorded`, with each value standing for one other at most. A new pair goes
    /// into `added`, which the caller may drop.
    pub fn try_pair(&self, added: &mut Self, current: &Variable, recorded: &Variable) -> bool {
        let kinds_fit = match current.kind {
            // The client has sent back a placeholder from a replayed response.
            Kind::Issued | Kind::Secret if current == recorded => return true,
            // That response may have been another test's.
            Kind::Issued | Kind::Secret | Kind::Sent => recorded.kind == Kind::Secret,
            Kind::Received => recorded.kind == Kind::Issued,
            Kind::Uuid | Kind::Timestamp => recorded.kind == current.kind,
        };
        if !kinds_fit {
            return false;
        }
        if let Some(alias) = self.get(&current.text).or(added.get(&current.text)) {
            return alias == recorded.text;
        }
        if self.is_taken(&recorded.text) || added.is_taken(&recorded.text) {
            return false;
        }
        added.insert(&current.text, &recorded.text);
        true
    }

    /// `fields` with generated values replaced by their aliases, if that changes any. Two equal timestamps may be a
    /// coincidence, so those are replaced only where nothing else could match.
    pub fn translate(&self, fields: &[Field]) -> Option<Vec<Field>> {
        if self.recorded.is_empty() {
            return None;
        }
        let translate = |field: &Field| {
            let value = variables::replace(&field.value, |variable| match variable.kind {
                Kind::Uuid => self.get(&variable.text).map(String::from),
                Kind::Timestamp if !field.place.is_loose() => self.get(&variable.text).map(String::from),
                _ => None,
            });
            Field { value, place: field.place, name: field.name.clone() }
        };
        let translated: Vec<Field> = fields.iter().map(translate).collect();
        if translated == fields { None } else { Some(translated) }
    }
}
