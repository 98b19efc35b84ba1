//! The reply to `/api/explain`.

use serde::{Deserialize, Serialize};

use super::EntrySummary;

/// What the cache would do with a request, and why.
#[derive(Serialize, Deserialize)]
pub struct ExplainReply {
    pub url: String,
    pub method: String,
    /// `read` or `write`.
    pub kind: String,
    /// The answer in one sentence.
    pub summary: String,
    /// A short name for the cause.
    pub reason: Option<String>,
    /// The config key that would change the answer.
    pub setting: Option<String>,
    /// The request header that made the cache key differ from a stored one.
    pub header: Option<String>,
    /// The same for a claim of its verified JWT.
    pub claim: Option<String>,
    /// The same for a field of its body.
    pub field: Option<String>,
    pub upstream: UpstreamInfo,
    pub route: Option<String>,
    pub policy: Vec<PolicySetting>,
    pub key: KeyParts,
    pub entry: Option<EntryDetails>,
    /// How many other entries the URL has, for other callers or variants.
    pub other_entries: usize,
    pub last_miss_header: Option<String>,
    /// How the last request that missed differed from the URL's entries, in one sentence.
    pub last_miss: Option<String>,
    pub last_fetch: Option<PastFetch>,
    pub last_refresh: Option<PastFetch>,
}

#[derive(Serialize, Deserialize)]
pub struct UpstreamInfo {
    pub name: String,
    pub url: String,
    pub mount: String,
}

/// A policy value, and where it was set.
#[derive(Serialize, Deserialize)]
pub struct PolicySetting {
    pub key: String,
    pub value: String,
    pub source: String,
}

/// What goes into the cache key. Headers appear by name only, since any value may be a credential.
#[derive(Serialize, Deserialize)]
pub struct KeyParts {
    pub sharing: String,
    pub target: String,
    pub headers: Vec<String>,
    pub body: bool,
}

/// A stored response with its deadlines, each an RFC 3339 time or `forever`.
#[derive(Serialize, Deserialize)]
pub struct EntryDetails {
    #[serde(flatten)]
    pub summary: EntrySummary,
    pub stored_at: String,
    pub fresh_until: String,
    pub stale_while_revalidate_until: String,
    pub stale_if_error_until: String,
    pub kept_until: String,
    pub vary: Vec<String>,
}

/// How an earlier fetch of the URL ended.
#[derive(Serialize, Deserialize)]
pub struct PastFetch {
    pub at: String,
    pub stored: bool,
    pub error: Option<String>,
}
