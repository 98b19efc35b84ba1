//! What last happened at a URL, for `explain`. URLs that land on one slot overwrite each other.

use std::hash::BuildHasher;

use http::{HeaderName, StatusCode};
use parking_lot::Mutex;

use crate::model::{FetchError, FetchErrorKind, NoCacheReason, ResourceId, Timestamp};

const SLOTS: usize = 4096;

/// Why a fetch stored nothing.
#[derive(Clone, Debug)]
pub enum FillError {
    Refused(StatusCode, NoCacheReason),
    Failed(FetchError),
}

pub type FillResult = Result<(), FillError>;

#[derive(Clone, Default)]
pub struct UrlHistory {
    pub fetch: Option<(Timestamp, FillResult)>,
    /// The last fetch that had an entry to replace.
    pub refresh: Option<(Timestamp, FillResult)>,
    /// What made the last miss another caller's than the entries that were there.
    pub parted_by: Option<HeaderName>,
}

/// A hash of the place, and its past.
type Slot = Option<Box<(u64, UrlHistory)>>;

pub struct History {
    slots: Box<[Mutex<Slot>]>,
    hasher: foldhash::quality::RandomState,
}

impl Default for History {
    fn default() -> Self {
        Self { slots: (0..SLOTS).map(|_| Mutex::default()).collect(), hasher: Default::default() }
    }
}

impl History {
    #[expect(clippy::indexing_slicing, reason = "the index is a remainder of the length")]
    pub fn note(&self, resource: &ResourceId, change: impl FnOnce(&mut UrlHistory)) {
        let subject = self.hasher.hash_one(resource);
        let mut slot = self.slots[subject as usize % SLOTS].lock();
        let (known, past) = &mut **slot.get_or_insert_default();
        if std::mem::replace(known, subject) != subject {
            *past = UrlHistory::default();
        }
        change(past);
    }

    #[expect(clippy::indexing_slicing, reason = "the index is a remainder of the length")]
    pub fn of(&self, resource: &ResourceId) -> UrlHistory {
        let subject = self.hasher.hash_one(resource);
        let slot = self.slots[subject as usize % SLOTS].lock();
        slot.as_deref()
            .filter(|(known, _)| *known == subject)
            .map(|(_, past)| past.clone())
            .unwrap_or_default()
    }
}

impl FillError {
    pub fn elsewhere() -> Self {
        Self::Failed(FetchError::new(FetchErrorKind::Internal, "another instance's fetch stored nothing"))
    }
}

impl std::fmt::Display for FillError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Refused(status, reason) if reason.is_error() && status.is_success() => {
                write!(f, "the upstream answered {status} with an error in its body")
            }
            Self::Refused(status, NoCacheReason::Error) => write!(f, "the upstream answered {status}"),
            Self::Refused(status, reason) => write!(f, "the {status} was not stored: {}", reason.name()),
            Self::Failed(failure) => failure.fmt(f),
        }
    }
}
