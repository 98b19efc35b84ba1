//! What happened in one schedule, as the clients and the origin saw it.

use std::fmt;

use super::client::Request;
use super::origin::{Fate, Resource};
use super::world::Setup;
use crate::model::{FetchErrorKind, NoCacheReason, Outcome};

/// Much happens in one virtual millisecond, so each moment also has a number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment {
    pub ms: u64,
    pub step: u64,
}

#[derive(Default)]
pub struct Record {
    pub is_cramped: bool,
    pub resources: Vec<Resource>,
    pub reads: Vec<Read>,
    pub fetches: Vec<Fetch>,
    pub write_attempts: Vec<WriteAttempt>,
    pub purges: Vec<Purged>,
    pub reloads: usize,
    pub evictions: u64,
    /// What was still under way or held long after the last event.
    pub stuck: Vec<&'static str>,
    /// After that, and a purge of everything.
    pub memory_left: u64,
}

#[derive(Debug)]
pub struct Read {
    pub request: Request,
    pub setup: Setup,
    pub began: Moment,
    pub failure: Option<FetchErrorKind>,
    pub head: Option<Head>,
    pub body: Option<Received>,
}

#[derive(Debug)]
pub struct Head {
    pub at: Moment,
    /// The last fetch to bring or confirm it.
    pub fetch: usize,
    pub has_cookie: bool,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Received {
    Whole,
    /// It ended well or had its announced length, and is not what its head stands for.
    Wrong,
    Aborted,
}

#[derive(Debug)]
pub struct Fetch {
    /// The read whose headers it carried.
    pub read: usize,
    pub is_head: bool,
    /// It may have been sent only to see whether a URL is up again.
    pub is_probe: bool,
    pub fate: Fate,
    pub began: Moment,
    /// When its head came.
    pub answered: Option<Moment>,
    pub ended: Option<Moment>,
}

/// One try to send a write to one URL.
#[derive(Debug)]
pub struct WriteAttempt {
    pub write: usize,
    pub fate: Fate,
    pub began: Moment,
}

impl WriteAttempt {
    pub fn has_arrived(&self) -> bool {
        self.fate != Fate::Fails(FetchErrorKind::Refused)
    }
}

/// An acknowledged purge, write or eviction of everything.
#[derive(Debug)]
pub struct Purged {
    pub resources: Vec<usize>,
    pub kind: PurgeKind,
    /// What the origin sent before this is out of date.
    pub from: Moment,
    pub acknowledged: Moment,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PurgeKind {
    Hard,
    Soft,
    Write,
    /// This one promises nothing.
    Eviction,
}

impl Fetch {
    pub fn is_open_at(&self, moment: Moment) -> bool {
        self.ended.is_none_or(|ended| moment < ended)
    }
}

/// What the schedules must come to, or they prove little.
pub const SIGHTS: &[&str] = &[
    "fresh",
    "stale-while-revalidate",
    "stale-if-error",
    "max-stale",
    "304",
    "collapsed",
    "too large",
    "over budget",
    "fetched",
    "failure",
    "aborted body",
    "disconnect",
    "panic",
    "purge",
    "write",
    "write failed over",
    "max-wait",
    "reload",
    "eviction",
];

impl Record {
    pub fn sights(&self) -> impl Iterator<Item = &'static str> {
        let outcomes = self.reads.iter().map(|read| match read.head.as_ref().map(|head| head.outcome) {
            _ if read.failure.is_some() => "failure",
            _ if read.body.is_none() => "disconnect",
            _ if read.body == Some(Received::Aborted) => "aborted body",
            Some(Outcome::Fresh { .. }) => "fresh",
            Some(Outcome::StaleWhileRevalidate { .. }) => "stale-while-revalidate",
            Some(Outcome::StaleIfError { .. }) => "stale-if-error",
            Some(Outcome::StaleAfterMaxWait { .. }) => "max-wait",
            Some(Outcome::StaleOnRequest { .. }) => "max-stale",
            Some(Outcome::Revalidated { .. }) => "304",
            Some(Outcome::Fetched { collapsed: true, .. }) => "collapsed",
            Some(Outcome::Fetched { stored: Err(NoCacheReason::TooLarge), .. }) => "too large",
            Some(Outcome::Fetched { stored: Err(NoCacheReason::OverBudget), .. }) => "over budget",
            _ => "fetched",
        });
        let panics = self.fetches.iter().filter(|it| matches!(it.fate, Fate::Panic | Fate::PanicInBody));
        let purges = self.purges.iter().filter_map(|purge| match purge.kind {
            PurgeKind::Hard | PurgeKind::Soft => Some("purge"),
            PurgeKind::Write => Some("write"),
            PurgeKind::Eviction => None,
        });
        let others = (0..self.reloads).map(|_| "reload").chain((0..self.evictions).map(|_| "eviction"));
        let attempts = &self.write_attempts;
        let refused = attempts.iter().filter(|attempt| !attempt.has_arrived());
        let failovers =
            refused.filter(|refused| attempts.iter().any(|it| it.write == refused.write && it.has_arrived()));
        let probes = self.fetches.iter().filter(|fetch| fetch.is_probe).map(|_| "probe");
        let outages = failovers.map(|_| "write failed over").chain(probes);
        outcomes.chain(panics.map(|_| "panic")).chain(purges).chain(outages).chain(others)
    }
}

impl fmt::Debug for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}ms#{}", self.ms, self.step)
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reads = self.reads.iter().enumerate().map(|(at, it)| (it.began, format!("{at}: {it:?}")));
        let fetches = self.fetches.iter().enumerate().map(|(at, it)| (it.began, format!("{at}: {it:?}")));
        let mut lines: Vec<_> =
            reads.chain(fetches).chain(self.purges.iter().map(|it| (it.from, format!("{it:?}")))).collect();
        lines.sort();
        self.resources.iter().enumerate().try_for_each(|(at, it)| writeln!(f, "{at}: {it:?}"))?;
        lines.iter().try_for_each(|(_, line)| writeln!(f, "{line}"))
    }
}
