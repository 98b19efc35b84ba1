//! Explains a miss: [`explain`] finds the recording that is most like the request, and a field in which they differ.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::Path;

use super::aliases::Aliases;
use super::fields::{self, Field, Place};
use super::index::Entry;
use super::variables::{self, Kind};

/// The characters of a value that are shown before its first difference, and in all.
const SHOWN_BEFORE: usize = 30;
const MAX_SHOWN: usize = 100;
/// The fields of this many recordings are compared in full, of those that begin most like the request.
const MAX_COMPARED: usize = 50;

/// `None` if there are no recordings.
pub fn explain<'a>(
    entries: impl Iterator<Item = &'a Entry>,
    request: &[Field],
    aliases: &Aliases,
) -> Option<String> {
    let mut candidates: Vec<&Entry> = entries.collect();
    candidates.sort_by_cached_key(|entry| quick_distance(request, entry));
    candidates.truncate(MAX_COMPARED);
    let blanked = Values::new(request, &blank);
    let differences = |entry: &Entry| blanked.differences(&Values::new(&entry.fields, &blank));
    let distance = |entry: &&Entry| (address_distance(request, &entry.fields), differences(entry).len());
    let nearest = candidates.into_iter().min_by_key(distance)?;

    let recorded = Values::new(&nearest.fields, &|field| field.value.clone());
    let sent = Values::new(request, &|field| as_recorded(field, aliases));
    let mut hint = "";
    let mut differing = differences(nearest);
    if differing.is_empty() {
        differing = sent.differences(&recorded);
        hint = ". Secrets match by number. A UUID or timestamp matches another only if it stands in none of this \
                test's recordings, and never under --strict";
    }
    let difference = match differing.first() {
        Some(label) => {
            let recorded = recorded.get(label);
            let sent = sent.get(label);
            let others = match differing.len() - 1 {
                0 => String::new(),
                count => format!(" (and {count} more)"),
            };
            format!("{label}{others}: recorded {}, sent {}", excerpt(recorded, sent), excerpt(sent, recorded))
        }
        None => "the order of its fields".into(),
    };
    Some(format!("The nearest is {}, which differs in {difference}{hint}.", nearest.path.display()))
}

/// The file of the nearest recording, by the quick measures alone.
pub fn name<'a>(entries: impl Iterator<Item = &'a Entry>, request: &[Field]) -> Option<&'a Path> {
    entries
        .min_by_key(|entry| (quick_distance(request, entry), &entry.path))
        .map(|entry| entry.path.as_path())
}

fn quick_distance(request: &[Field], entry: &Entry) -> impl Ord + use<> {
    (address_distance(request, &entry.fields), Reverse(likeness(request, entry)))
}

/// Another path counts most, and less the more it has in common. Then come the method and the upstream.
fn address_distance(request: &[Field], recorded: &[Field]) -> (usize, bool, bool) {
    let ([upstream, method, path, ..], [their_upstream, their_method, their_path, ..]) = (request, recorded)
    else {
        return Default::default();
    };
    let longest = path.value.len().max(their_path.value.len());
    (
        longest - shared_ends(&path.value, &their_path.value),
        method != their_method,
        upstream != their_upstream,
    )
}

/// A quick measure of how much two requests share, field by field.
fn likeness(request: &[Field], entry: &Entry) -> usize {
    request.iter().zip(&entry.fields).map(|(own, theirs)| shared_ends(&own.value, &theirs.value)).sum()
}

/// The length of the common start, and that of the common end of the rest.
fn shared_ends(a: &[u8], b: &[u8]) -> usize {
    let start = a.iter().zip(b).take_while(|(a, b)| a == b).count();
    let ends = a.iter().skip(start).rev().zip(b.iter().skip(start).rev());
    start + ends.take_while(|(a, b)| a == b).count()
}

/// A field's value without what may differ between runs.
fn blank(field: &Field) -> Vec<u8> {
    variables::replace(&field.value, |variable| {
        (variable.kind.is_placeholder() || field.place.is_loose()).then(|| variable.kind.blank().into())
    })
}

/// A field's value with its secrets as the recordings number them.
fn as_recorded(field: &Field, aliases: &Aliases) -> Vec<u8> {
    variables::replace(&field.value, |variable| match aliases.get(&variable.text) {
        Some(alias) if variable.kind.is_placeholder() => Some(alias.into()),
        None if variable.kind == Kind::Sent => Some("<a new secret>".into()),
        _ => None,
    })
}

/// The values of a request by label, each with its place in the request's order.
struct Values(BTreeMap<String, (usize, String)>);

impl Values {
    fn new(fields: &[Field], value: &dyn Fn(&Field) -> Vec<u8>) -> Self {
        let mut values = BTreeMap::new();
        for (order, (label, field)) in fields::labels(fields).into_iter().zip(fields).enumerate() {
            let (_, text) = values.entry(label).or_insert((order, String::new()));
            if !text.is_empty() {
                text.push_str(", ");
            }
            match (field.place, &*String::from_utf8_lossy(&value(field))) {
                (Place::Json { .. }, "{") => text.push_str("an object"),
                (Place::Json { .. }, "[") => text.push_str("an array"),
                (Place::Json { .. }, value) => text.push_str(value),
                (_, value) => text.extend(["\"", value, "\""]),
            }
        }
        Self(values)
    }

    fn get(&self, label: &str) -> Option<&str> {
        self.0.get(label).map(|(_, text)| text.as_str())
    }

    /// The labels whose values differ, or that only one of the two has.
    fn differences(&self, other: &Self) -> Vec<String> {
        let changed = self.0.iter().filter(|(label, (_, text))| other.get(label) != Some(text));
        let missing = other.0.iter().filter(|(label, _)| self.get(label).is_none());
        let mut labels: Vec<_> = changed.chain(missing).collect();
        labels.sort_by_key(|(_, (order, _))| *order);
        labels.into_iter().map(|(label, _)| label.clone()).collect()
    }
}

/// The part of `value` around its first difference from `other`, on one line.
fn excerpt(value: Option<&str>, other: Option<&str>) -> String {
    let Some(value) = value else { return "nothing".into() };
    let shared = value.chars().zip(other.unwrap_or_default().chars()).take_while(|(a, b)| a == b).count();
    let skipped = if shared < MAX_SHOWN - SHOWN_BEFORE { 0 } else { shared - SHOWN_BEFORE };
    let mut rest = value.chars().skip(skipped);
    let mut shown = String::from(if skipped > 0 { "..." } else { "" });
    for letter in rest.by_ref().take(MAX_SHOWN) {
        if letter.is_control() {
            shown.extend(letter.escape_debug());
        } else {
            shown.push(letter);
        }
    }
    if rest.next().is_some() {
        shown.push_str("...");
    }
    shown
}
