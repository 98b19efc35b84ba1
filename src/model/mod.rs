//! Plain data that every other room shares.

mod body;
mod budget;
mod clock;
mod entry;
mod fetch_error;
mod freshness;
mod headers;
mod key;
mod macros;
mod outcome;
mod paths;
mod purge;
mod refresh_state;
mod stored_body;
mod summary;
mod time;
mod time_budget;

pub use body::{Stream, exactly, whole};
pub use budget::{Budget, Reservation};
pub use clock::{Clock, SystemClock};
pub use entry::{Coding, Entry, Fingerprint, Timing, Variant, Version};
pub use fetch_error::{Failure, FailureKind};
pub use freshness::{Mark, StaleUse, State, Terms};
pub use headers::{CACHE_STATUS, Headers};
pub use key::{Caller, EntryId, Key};
pub(crate) use macros::named;
pub use outcome::{Forward, NotStored, Outcome, Unpatched};
pub use paths::Paths;
pub use purge::{Labelled, Place, Purge, Scope, Span, hidden_tag, is_hidden_tag};
pub use refresh_state::RefreshGate;
pub use stored_body::{Content, Filed};
pub use summary::Summary;
pub use time::{FOREVER, Timestamp};
pub use time_budget::Allowance;
