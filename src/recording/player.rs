//! The [`Player`] answers requests from the recordings. Each test has a `Run` of its own, so tests can run in parallel
//! and in any order.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use memchr::memmem;
use parking_lot::Mutex;

use super::capture::RawRequest;
use super::files::names::TestId;
use super::matching::fields::{self, Field, Place};
use super::matching::index::{Index, Match, Progress, Search};
use super::matching::nearest;
use super::matching::pattern::{Level, Pattern};
use super::matching::variables::{self, Kind, Variable};
use super::model::Response;
use super::redact::{self, KnownSecrets, Numbering, Redactor};

/// The most secrets and generated values that one test may use.
const MAX_VALUES: usize = 200_000;

pub struct Player {
    tests: Arc<HashMap<TestId, Index>>,
    runs: HashMap<TestId, Mutex<Run>>,
    /// A generated value matches only itself.
    is_strict: bool,
    explains_misses: bool,
}

pub enum Answer {
    Recorded(Response),
    /// The request, and why no recording fits it. Neither holds a secret.
    Miss(String),
}

struct Run {
    progress: Progress,
    numbering: Numbering,
    known: KnownSecrets,
}

impl Player {
    pub fn new(tests: Arc<HashMap<TestId, Index>>, is_strict: bool, explains_misses: bool) -> Self {
        let runs = tests.iter().map(|(id, index)| (id.clone(), Mutex::new(Run::new(index)))).collect();
        Self { tests, runs, is_strict, explains_misses }
    }

    /// `test` is empty for a request that belongs to no test.
    pub fn answer(&self, test: &str, raw: &RawRequest) -> io::Result<Answer> {
        let id = TestId::from_name(test);
        match self.tests.get(&id).zip(self.runs.get(&id)) {
            Some((index, run)) => self.answer_in(&mut run.lock(), index, test, raw),
            None => self.answer_in(&mut Run::new(&Index::default()), &Index::default(), test, raw),
        }
    }

    /// How many recordings have answered no request.
    pub fn unused(&self) -> usize {
        self.runs
            .values()
            .map(|run| run.lock().progress.turns.iter().filter(|turn| **turn == 0).count())
            .sum()
    }

    fn answer_in(&self, run: &mut Run, index: &Index, test: &str, raw: &RawRequest) -> io::Result<Answer> {
        if run.numbering.count() + run.known.count() + run.progress.aliases.count() > MAX_VALUES {
            return Ok(Answer::Miss(format!(
                "one test has used over {MAX_VALUES} secrets and generated values"
            )));
        }
        for secret in redact::secrets_of(&raw.policy, &raw.target, &raw.headers, &raw.body)? {
            run.known.add(&secret);
        }
        let redactor = Redactor { policy: &raw.policy, known: &run.known };
        let request = redactor.request(raw, &mut run.numbering)?;
        let shown_test = redactor.text(test);
        let fields = fields::of_request(&request, &raw.policy)?;

        let is_free = |variable: &Variable| !index.mentions(&variable.text);
        let levels = if self.is_strict { &[Level::Exact][..] } else { &Level::ALL };
        let search = Search { levels, repeats: true, is_free: &is_free, is_unreserved: &|_| true };
        let found = run.progress.find(index, &fields, &search);
        if let Some((found, pattern)) =
            found.or_else(|| run.find_with_unmarked_secrets(index, &fields, &search))
            && let Some(response) = run.take_response(index, found, &pattern)
        {
            return Ok(Answer::Recorded(response));
        }
        if !self.explains_misses {
            return Ok(Answer::Miss(String::new()));
        }

        let target = variables::replace(request.target.as_bytes(), |it| {
            it.kind.is_placeholder().then(|| "***".into())
        });
        let mut text = format!("no recording of {} {}", request.method, String::from_utf8_lossy(&target));
        if !test.is_empty() {
            text += &format!(" in the test {shown_test:?}");
        }
        let aliases = &run.progress.aliases;
        if let Some(nearest) = nearest::explain(index.entries.iter(), &fields, aliases) {
            text += &format!(". {nearest}");
        } else if let Some(nearest) = nearest::name(self.tests.values().flat_map(|it| &it.entries), &fields) {
            let lack =
                if test.is_empty() { "The request names no test" } else { "That test has no recordings" };
            text += &format!(". {lack}. The nearest, of another test, is {}.", nearest.display());
        } else {
            text += ". The directory has no recordings.";
        }
        Ok(Answer::Miss(text))
    }
}

impl Run {
    fn new(index: &Index) -> Self {
        Self {
            progress: Progress::new(index),
            numbering: Numbering::default(),
            known: KnownSecrets::default(),
        }
    }

    fn take_response(&mut self, index: &Index, found: Match, pattern: &Pattern) -> Option<Response> {
        let entry = index.entries.get(found.position)?;
        self.progress.aliases.extend(found.secrets);
        for (current, recorded) in pattern.variables.iter().zip(&entry.pattern.variables) {
            if !current.kind.is_placeholder() && current != recorded {
                self.progress.aliases.insert(&current.text, &recorded.text);
            }
        }
        entry.recording.response(self.progress.advance(found.position, 1)).cloned()
    }

    /// A recording can have a placeholder where nothing marks a secret, such as in its path. This run's value there may
    /// be too short to be searched for, or not yet have been seen as a credential. So it is read off by its place.
    fn find_with_unmarked_secrets(
        &mut self,
        index: &Index,
        fields: &[Field],
        search: &Search<'_>,
    ) -> Option<(Match, Pattern)> {
        for entry in &index.entries {
            let has_secret = entry.pattern.placeholders().next().is_some();
            if !has_secret || entry.fields.len() != fields.len() || entry.fields.get(..2) != fields.get(..2) {
                continue;
            }
            let mut marked = None;
            for (position, (sent, recorded)) in fields.iter().zip(&entry.fields).enumerate() {
                let value = mark_secrets(sent, recorded, &mut self.numbering);
                if let Some(value) = value.filter(|value| *value != sent.value)
                    && let Some(field) = marked.get_or_insert_with(|| fields.to_vec()).get_mut(position)
                {
                    field.value = value;
                }
            }
            if let Some(found) = marked.and_then(|marked| self.progress.find(index, &marked, search)) {
                return Some(found);
            }
        }
        None
    }
}

/// The value of `sent` with a placeholder for each word that stands where `recorded` has one, if the rest is equal.
fn mark_secrets(sent: &Field, recorded: &Field, numbering: &mut Numbering) -> Option<Vec<u8>> {
    let mut literals = Vec::new();
    let mut start = 0;
    for (range, _) in variables::find(&recorded.value).filter(|(_, it)| it.kind.is_placeholder()) {
        literals.push(recorded.value.get(start..range.start)?);
        start = range.end;
    }
    let (first, middle) = literals.split_first()?;
    let last = recorded.value.get(start..)?;
    let mut rest = sent.value.strip_prefix(*first)?.strip_suffix(last)?;
    let mut words = Vec::new();
    for literal in middle {
        let (word, after) = rest.split_at(memmem::find(rest, literal)?);
        words.push((word, *literal));
        rest = after.get(literal.len()..)?;
    }
    words.push((rest, last));

    let is_whole_value = middle.is_empty() && matches!((*first, last), (b"", b"") | (b"\"", b"\""));
    let ends_word = |byte: &u8| {
        (byte.is_ascii_whitespace() && !is_whole_value) || (sent.place == Place::Path && *byte == b'/')
    };
    if words.iter().any(|(word, _)| word.is_empty() || word.iter().any(ends_word)) {
        return None;
    }
    let mut marked = first.to_vec();
    for (word, literal) in words {
        let secret: Vec<u8> = match sent.place {
            Place::Path => percent_encoding::percent_decode(word).collect(),
            _ => word.into(),
        };
        marked.extend_from_slice(numbering.placeholder(&secret, Kind::Sent).as_bytes());
        marked.extend_from_slice(literal);
    }
    Some(marked)
}
