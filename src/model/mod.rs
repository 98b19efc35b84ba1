//! The data types that all other modules share.
//!
//! An [`Entry`] is one stored response, found by its [`CacheKey`]. It has [`Headers`], a [`StoredBody`], and a
//! [`Freshness`] whose deadlines are compared with a [`Clock`]. Its memory is reserved from the [`Budget`]. A [`Purge`]
//! removes entries or marks them stale, and an [`Outcome`] says how a request was answered.

mod body;
mod budget;
mod cache_use;
mod clock;
mod common_fields;
mod entry;
mod fetch_error;
mod freshness;
mod headers;
mod interim;
mod key;
mod key_part;
mod labels;
mod macros;
mod negotiation;
mod outcome;
mod packed_date;
mod paths;
mod purge;
mod refresh_state;
mod stored_body;
mod summary;
mod time;
mod time_budget;

pub use body::{BoxBody, exactly, whole};
pub use budget::{Budget, Reservation};
pub use cache_use::{CacheUse, Cause, RouteCell, RouteId};
pub use clock::{Clock, SystemClock};
pub use entry::{Coding, Entry, ReadMethod, Timing, Variant, Version};
pub use fetch_error::{FetchError, FetchErrorKind};
pub use freshness::{Freshness, FreshnessState, SoftPurge, StaleUse};
pub use headers::{CACHE_STATUS, Headers};
pub use interim::InterimSender;
pub use key::{CacheKey, CredentialHash, EntryId};
pub use key_part::{Fingerprint, KeyPart};
pub use labels::Labels;
pub(crate) use macros::named;
pub use negotiation::{Negotiation, Preference};
pub use outcome::{ForwardReason, NoCacheReason, Outcome, Unpatched};
pub use paths::{GlobExtent, Paths};
pub use purge::{IndexRange, Note, Purge, PurgeTarget, ResourceId, Scope, hidden_tag, is_hidden_tag};
pub use refresh_state::RefreshState;
pub use stored_body::{DiskBody, IndirectBody, StoredBody};
pub use summary::Summary;
pub use time::{FOREVER, Timestamp};
pub use time_budget::RedisTimeBudget;
