//! [`Freshness`] holds an entry's deadlines, computed when it is stored. A [`SoftPurge`] makes it stale early.

use super::{Timestamp, named};

/// When and by whom an entry may be used, decided once, as it is stored. It is packed to keep an `Entry` small.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(Rust, packed(2))]
pub struct Freshness {
    pub fresh_until: Timestamp,
    /// The end of stale-while-revalidate.
    pub swr_until: Timestamp,
    /// The end of stale-if-error.
    pub sie_until: Timestamp,
    pub discard_at: Timestamp,
    pub stale_use: StaleUse,
    /// No stale-if-error is stated, so the entry may be served if the upstream gives no response.
    pub stale_if_unreachable: bool,
    /// Whether a request with credentials may use it.
    pub for_credentials: bool,
    /// Whether clients that waited for the fetch may share it. Not so if each use needs a validation.
    pub for_waiters: bool,
    /// Whether its freshness is the config's, which counts from arrival, and not the origin's.
    pub ttl_from_config: bool,
    pub is_error: bool,
    /// The `Policy::hash` that they were worked out under.
    pub policy_hash: u32,
    /// Kept so that it can be applied again when the deadlines are worked out again.
    pub soft_purge: Option<SoftPurge>,
}

/// What a soft purge leaves on an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SoftPurge {
    /// Its freshness ends here at the latest.
    pub at: Timestamp,
    /// It is also of no use while it is refreshed: only where no new response can be had.
    pub last_resort: bool,
}

impl SoftPurge {
    pub fn and(self, other: Self) -> Self {
        Self { at: self.at.min(other.at), last_resort: self.last_resort || other.last_resort }
    }
}

named! {
    FreshnessState {
        Fresh = "fresh",
        /// Served at once, and refreshed.
        Stale = "stale",
        /// Served only if the upstream fails.
        StaleIfError = "stale-if-error",
        /// Kept to be revalidated.
        Expired = "expired",
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StaleUse {
    #[default]
    Never,
    /// Only in a window that the response or the config states.
    InWindows,
    /// Also where the client asks for it.
    OnRequest,
}

impl Freshness {
    pub fn state(&self, now: Timestamp) -> FreshnessState {
        if now < self.fresh_until {
            FreshnessState::Fresh
        } else if now < self.swr_until {
            FreshnessState::Stale
        } else if now < self.sie_until {
            FreshnessState::StaleIfError
        } else {
            FreshnessState::Expired
        }
    }

    pub fn apply(&mut self, soft_purge: SoftPurge) {
        let soft_purge = soft_purge.and(self.soft_purge.unwrap_or(soft_purge));
        self.end_freshness_at(soft_purge.at.min(self.fresh_until));
        if soft_purge.last_resort {
            self.swr_until = self.fresh_until;
        }
        self.soft_purge = Some(soft_purge);
    }

    /// Moves the later deadlines along with it.
    pub fn end_freshness_at(&mut self, end: Timestamp) {
        for deadline in [&mut self.swr_until, &mut self.sie_until, &mut self.discard_at] {
            *deadline = end + deadline.since(self.fresh_until);
        }
        self.fresh_until = end;
    }
}
