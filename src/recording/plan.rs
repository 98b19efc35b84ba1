//! Decides what one test's files should hold, from its [`Exchange`]s and its old recordings. It writes nothing.
//!
//! [`plan`] redacts the exchanges and groups them into fresh recordings. It pairs each with the old recording that
//! would answer its request. If the two differ only in what changes on every run, the old file stays as it is.
//! Otherwise the fresh one is written, with the values that the files which stay have for its secrets and generated
//! values. So an id that one file's response gives is still the id in another file's path.

use std::collections::{HashMap, HashSet};
use std::io;

use super::capture::{RawRequest, RawResponse};
use super::files::names::TestId;
use super::matching::aliases::Aliases;
use super::matching::fields::{self, Field, Place};
use super::matching::index::{Entry, Index, Progress, Search};
use super::matching::pattern::{Level, Pattern};
use super::matching::variables::{self, Kind, Variable};
use super::model::{Body, Digest, Recording, Response};
use super::redact::{KnownSecrets, Numbering, Redactor};
use crate::policy::Policy;

/// A timestamp this many seconds from a request's arrival was probably read from the client's clock.
const CLOCK_TOLERANCE: u64 = 60;

pub struct Exchange {
    pub request: RawRequest,
    /// `None` if an old recording has answered it, under `--record-missing`.
    pub response: Option<RawResponse>,
    /// In epoch seconds.
    pub arrived: u64,
}

pub struct Context<'a> {
    pub test: &'a TestId,
    pub old: &'a Index,
    pub known: &'a KnownSecrets,
    /// No more exchanges will come. Until then, a recording that lacks responses may yet get them.
    pub is_final: bool,
    /// No old recording is replaced.
    pub only_adds: bool,
}

pub struct Plan {
    pub writes: Vec<(Destination, Recording)>,
    /// The positions of the old recordings whose requests were seen.
    pub seen: HashSet<usize>,
}

pub enum Destination {
    /// The file of the old recording at this position.
    Old(usize),
    /// A new file, whose name has this digest.
    New(Digest),
}

struct Fresh<'a> {
    recording: Recording,
    policy: &'a Policy,
    fields: Vec<Field>,
    exact: Digest,
    /// The request has the current time in it. Whether two such requests are equal is chance, so each has its own file.
    is_clocked: bool,
}

pub fn plan<'a>(exchanges: impl Iterator<Item = &'a Exchange>, context: &Context<'_>) -> io::Result<Plan> {
    let all = group(exchanges, context.known)?;
    let requested: HashSet<Digest> = all.iter().filter(|it| !it.is_clocked).map(|it| it.exact).collect();
    let mut progress = Progress::new(context.old);
    let mut seen = HashSet::new();
    let mut changed = Vec::new();
    for mut fresh in all {
        let old = pair(&fresh, &mut progress, &requested, context);
        seen.extend(old.as_ref().map(|(position, _)| *position));
        let is_unchanged = old.as_ref().is_some_and(|(position, pattern)| {
            let entry = context.old.entries.get(*position);
            entry.is_some_and(|entry| is_equivalent(&fresh, pattern, entry, &mut progress.aliases, context))
        });
        if !is_unchanged && !fresh.recording.responses.is_empty() {
            keep_generated_values(&mut fresh.recording, &mut progress.aliases);
            changed.push((old.map(|(position, _)| position), fresh));
        }
    }

    // Last, so that a new secret takes no number that an old file still uses.
    let mut numbers = Numbers { aliases: progress.aliases, context, last_secret: 0, last_issued: 0 };
    let mut writes = Vec::new();
    for (position, Fresh { mut recording, policy, .. }) in changed {
        recording.rewrite(&mut |text| variables::replace(text, |variable| numbers.placeholder(&variable)));
        let destination = match position {
            Some(position) => Destination::Old(position),
            None => {
                let pattern = Pattern::new(&fields::of_request(&recording.request, policy)?);
                Destination::New(pattern.digest(Level::AnyGenerated))
            }
        };
        writes.push((destination, recording));
    }
    Ok(Plan { writes, seen })
}

/// One recording for each distinct request, in the order of their first arrival.
fn group<'a>(
    exchanges: impl Iterator<Item = &'a Exchange>,
    known: &KnownSecrets,
) -> io::Result<Vec<Fresh<'a>>> {
    let mut numbering = Numbering::default();
    let mut all: Vec<Fresh<'a>> = Vec::new();
    let mut positions = HashMap::new();
    for exchange in exchanges {
        let policy = &*exchange.request.policy;
        let redactor = Redactor { policy, known };
        let request = redactor.request(&exchange.request, &mut numbering)?;
        let fields = fields::of_request(&request, policy)?;
        let pattern = Pattern::new(&fields);
        let exact = pattern.digest(Level::Exact);
        let mut times = pattern.variables.iter().filter_map(Variable::epoch_seconds);
        let is_clocked = times.any(|time| time.abs_diff(exchange.arrived) <= CLOCK_TOLERANCE);

        let secrets: Vec<String> = pattern.placeholders().map(|it| it.text.clone()).collect();
        let key = (exact, secrets, exchange.response.is_some());
        let position = if is_clocked { all.len() } else { *positions.entry(key).or_insert(all.len()) };
        if position == all.len() {
            let recording = Recording { request, responses: Vec::new() };
            all.push(Fresh { recording, policy, fields, exact, is_clocked });
        }
        if let Some((fresh, response)) = all.get_mut(position).zip(exchange.response.as_ref()) {
            fresh.recording.responses.push(redactor.response(response, &mut numbering)?);
        }
    }
    // Replay gives the last response again, so its repeats need not be written.
    for Fresh { recording, .. } in &mut all {
        while matches!(recording.responses.as_slice(), [.., before, last] if before == last) {
            recording.responses.pop();
        }
    }
    Ok(all)
}

/// The position of the old recording of this request, and the request's pattern.
fn pair(
    fresh: &Fresh<'_>,
    progress: &mut Progress,
    requested: &HashSet<Digest>,
    context: &Context<'_>,
) -> Option<(usize, Pattern)> {
    let was_replayed = fresh.recording.responses.is_empty();
    if context.only_adds && !was_replayed {
        return None;
    }
    let is_free =
        |it: &Variable| (fresh.is_clocked && it.kind == Kind::Timestamp) || !context.old.mentions(&it.text);
    let search = Search {
        levels: if fresh.is_clocked { &[Level::AnyTime, Level::AnyGenerated] } else { &Level::ALL },
        repeats: was_replayed,
        is_free: &is_free,
        is_unreserved: &|entry| was_replayed || !requested.contains(&entry.pattern.digest(Level::Exact)),
    };
    let (found, pattern) = progress.find(context.old, &fresh.fields, &search)?;
    progress.aliases.extend(found.secrets);
    progress.advance(found.position, context.old.entries.get(found.position)?.recording.responses.len());
    Some((found.position, pattern))
}

/// Whether `old` can stay in the place of `fresh`. If so, the values in which they differ become aliases.
fn is_equivalent(
    fresh: &Fresh<'_>,
    request: &Pattern,
    old: &Entry,
    aliases: &mut Aliases,
    context: &Context<'_>,
) -> bool {
    let mut added = Aliases::default();
    let mut fits = |current: &Variable, recorded: &Variable| {
        if current.kind == Kind::Timestamp || current == recorded {
            added.insert(&current.text, &recorded.text);
            return true;
        }
        aliases.try_pair(&mut added, current, recorded)
    };
    for (current, recorded) in request.variables.iter().zip(&old.pattern.variables) {
        // A value that a file has as it is would match no other on replay.
        let is_written = current != recorded && aliases.get(&current.text) == Some(&current.text);
        if is_written || !fits(current, recorded) {
            return false;
        }
    }
    let mut count = fresh.recording.responses.len();
    if context.is_final {
        count = count.max(old.recording.responses.len());
    }
    for turn in 0..count {
        let Some((new, old)) = fresh.recording.response(turn).zip(old.recording.response(turn)) else {
            break;
        };
        let has_same_file = !matches!(new.body, Body::File(_)) || new.body == old.body;
        let new = response_pattern(new, fresh.policy);
        let old = response_pattern(old, fresh.policy);
        let is_alike = has_same_file && new.digest(Level::AnyGenerated) == old.digest(Level::AnyGenerated);
        if !is_alike || !new.variables.iter().zip(&old.variables).all(|(new, old)| fits(new, old)) {
            return false;
        }
    }
    aliases.extend(added);
    true
}

/// A response without the headers that may differ on every run.
fn response_pattern(response: &Response, policy: &Policy) -> Pattern {
    let field = |name: &str, value: Vec<u8>| Field { place: Place::Body, name: name.into(), value };
    let body = match &response.body {
        Body::File(_) => field("file", Vec::new()),
        other => field("body", other.pieces().concat()),
    };
    // A tag that is computed from the body changes with any value in it.
    let has_variables = variables::find(&body.value).next().is_some();
    let mut fields = vec![field(response.status.as_str(), vec![response.truncated.into()]), body];
    for (name, value) in &response.headers.0 {
        let is_volatile = match name.as_str() {
            "age" | "date" | "expires" => true,
            "etag" | "last-modified" => has_variables,
            other => policy.volatile_headers.contains(other),
        };
        if !is_volatile {
            fields.push(field(name.as_str(), value.clone().into()));
        }
    }
    Pattern::new(&fields)
}

/// Replaces each generated value by its alias. One that has none is written as it is, and from then on is its own.
fn keep_generated_values(recording: &mut Recording, aliases: &mut Aliases) {
    recording.rewrite(&mut |text| {
        variables::replace(text, |variable| {
            if variable.kind.is_placeholder() {
                return None;
            }
            aliases.insert(&variable.text, &variable.text);
            aliases.get(&variable.text).map(String::from)
        })
    });
}

/// Gives this run's secrets the placeholders that they have in files.
struct Numbers<'a> {
    aliases: Aliases,
    context: &'a Context<'a>,
    last_secret: usize,
    last_issued: usize,
}

impl Numbers<'_> {
    fn placeholder(&mut self, variable: &Variable) -> Option<String> {
        if !variable.kind.is_placeholder() {
            return None;
        }
        if let Some(alias) = self.aliases.get(&variable.text) {
            return Some(alias.into());
        }
        // The tag keeps two logins apart when one test uses what another has been issued.
        let (kind, last, tag) = match variable.kind {
            Kind::Sent => (Kind::Secret, &mut self.last_secret, ""),
            Kind::Received => (Kind::Issued, &mut self.last_issued, self.context.test.tag()),
            _ => return None,
        };
        loop {
            *last += 1;
            let placeholder = kind.placeholder(*last, tag);
            let is_in_use =
                kind == Kind::Issued && self.context.only_adds && self.context.old.mentions(&placeholder);
            if !is_in_use && !self.aliases.is_taken(&placeholder) {
                self.aliases.insert(&variable.text, &placeholder);
                return Some(placeholder);
            }
        }
    }
}
