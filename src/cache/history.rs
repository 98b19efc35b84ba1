//! What last happened at a URL, for `explain`. URLs that land on one slot overwrite each other.

use std::hash::BuildHasher;

use http::{HeaderName, StatusCode};
use parking_lot::Mutex;

use crate::model::{Failure, FailureKind, NotStored, Place, Timestamp};

const SLOTS: usize = 4096;

/// Why a fetch stored nothing.
#[derive(Clone, Debug)]
pub enum Unfilled {
    Refused(StatusCode, NotStored),
    Failed(Failure),
}

pub type Filled = Result<(), Unfilled>;

#[derive(Clone, Default)]
pub struct Past {
    pub fetch: Option<(Timestamp, Filled)>,
    /// The last fetch that had an entry to replace.
    pub refresh: Option<(Timestamp, Filled)>,
    /// What made the last miss another caller's than the entries that were there.
    pub parted_by: Option<HeaderName>,
}

/// A hash of the place, and its past.
type Slot = Option<Box<(u64, Past)>>;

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
    pub fn note(&self, place: &Place, change: impl FnOnce(&mut Past)) {
        let subject = self.hasher.hash_one(place);
        let mut slot = self.slots[subject as usize % SLOTS].lock();
        let (known, past) = &mut **slot.get_or_insert_default();
        if std::mem::replace(known, subject) != subject {
            *past = Past::default();
        }
        change(past);
    }

    #[expect(clippy::indexing_slicing, reason = "the index is a remainder of the length")]
    pub fn of(&self, place: &Place) -> Past {
        let subject = self.hasher.hash_one(place);
        let slot = self.slots[subject as usize % SLOTS].lock();
        slot.as_deref()
            .filter(|(known, _)| *known == subject)
            .map(|(_, past)| past.clone())
            .unwrap_or_default()
    }
}

impl Unfilled {
    pub fn elsewhere() -> Self {
        Self::Failed(Failure::new(FailureKind::Internal, "another instance's fetch stored nothing"))
    }
}

impl std::fmt::Display for Unfilled {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Refused(status, reason) if reason.is_error() && status.is_success() => {
                write!(f, "the upstream answered {status} with an error in its body")
            }
            Self::Refused(status, NotStored::Error) => write!(f, "the upstream answered {status}"),
            Self::Refused(status, reason) => write!(f, "the {status} was not stored: {}", reason.name()),
            Self::Failed(failure) => failure.fmt(f),
        }
    }
}
