use super::{Timestamp, named};

/// When and by whom an entry may be used, decided once, as it is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    pub fresh_until: Timestamp,
    /// The end of stale-while-revalidate.
    pub refresh_until: Timestamp,
    /// The end of stale-if-error.
    pub error_until: Timestamp,
    pub discard_at: Timestamp,
    pub stale_use: StaleUse,
    /// No stale-if-error is stated, so the entry may stand in for an upstream that gives no response.
    pub covers_silence: bool,
    /// Whether a request with credentials may use it.
    pub for_credentials: bool,
    /// Whether clients that waited for the fetch may share it. Not so if each use needs a validation.
    pub for_waiters: bool,
    /// Whether its freshness is the config's, which counts from arrival, and not the origin's.
    pub configured: bool,
    pub is_error: bool,
    /// The `Policy::stamp` that they were worked out under.
    pub stamp: u32,
    /// Kept so that it can be applied again when the deadlines are worked out again.
    pub mark: Option<Mark>,
}

/// What a soft purge leaves on an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    /// Its freshness ends here at the latest.
    pub at: Timestamp,
    /// It is also of no use while it is refreshed: only where no new response can be had.
    pub last_resort: bool,
}

impl Mark {
    pub fn and(self, other: Self) -> Self {
        Self { at: self.at.min(other.at), last_resort: self.last_resort || other.last_resort }
    }
}

named! {
    State {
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

impl Terms {
    pub fn state(&self, now: Timestamp) -> State {
        match () {
            () if now < self.fresh_until => State::Fresh,
            () if now < self.refresh_until => State::Stale,
            () if now < self.error_until => State::StaleIfError,
            () => State::Expired,
        }
    }

    pub fn apply(&mut self, mark: Mark) {
        let mark = mark.and(self.mark.unwrap_or(mark));
        self.end_freshness_at(mark.at.min(self.fresh_until));
        if mark.last_resort {
            self.refresh_until = self.fresh_until;
        }
        self.mark = Some(mark);
    }

    /// Moves the later deadlines along with it.
    pub fn end_freshness_at(&mut self, end: Timestamp) {
        for deadline in [&mut self.refresh_until, &mut self.error_until, &mut self.discard_at] {
            *deadline = end + deadline.since(self.fresh_until);
        }
        self.fresh_until = end;
    }
}
