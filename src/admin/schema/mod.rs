//! The JSON that the admin API replies with. The routes write these structs, and the commands in `cli` read them.
//!
//! Field names are a promise to users, and a struct's fields appear in the JSON in the order given here. The dashboard
//! describes the same replies in `dashboard/api.js`.

mod explain;
mod stats;

use serde::{Deserialize, Serialize};

pub use self::explain::*;
pub use self::stats::*;

/// The body of every error response.
#[derive(Serialize, Deserialize)]
pub struct ErrorReply {
    pub error: String,
}

/// The reply to `GET /api/entries`.
#[derive(Serialize, Deserialize)]
pub struct EntryPage {
    pub entries: Vec<EntrySummary>,
    /// The cursor of the next page, if there is one.
    pub next: Option<String>,
}

/// A stored response, without its headers and body.
#[derive(Serialize, Deserialize)]
pub struct EntrySummary {
    pub id: String,
    #[serde(default)]
    pub method: String,
    pub url: String,
    pub upstream: String,
    pub status: u16,
    pub state: String,
    pub size: u64,
    /// In seconds.
    pub age: u64,
    /// Seconds until it goes stale, negative once it is stale.
    pub ttl: i64,
    pub tags: Vec<String>,
    /// Whether it was fetched with credentials.
    pub credentials: bool,
    pub tier: String,
}

/// The reply to `GET /api/entries/ID`.
#[derive(Serialize, Deserialize)]
pub struct EntryReply {
    #[serde(flatten)]
    pub details: EntryDetails,
    /// It is the first page of a list, so that a purge of it covers the later pages too.
    pub is_first_page: bool,
    /// `admin.show_bodies`.
    pub shows_bodies: bool,
}

/// The reply to `GET /api/entries/ID/headers`.
#[derive(Serialize, Deserialize)]
pub struct HeadersReply {
    pub headers: Vec<HeaderLine>,
}

#[derive(Serialize, Deserialize)]
pub struct HeaderLine {
    pub name: String,
    pub value: String,
}

/// The reply to `POST /api/purge`.
#[derive(Serialize, Deserialize)]
pub struct PurgeReply {
    pub purged: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

/// The reply to `POST /api/reload`.
#[derive(Serialize, Deserialize)]
pub struct ReloadReply {
    pub reloaded: bool,
    /// The config keys that changed but apply only after a restart.
    pub needs_restart: Vec<String>,
    pub warnings: Vec<String>,
}

/// The reply to `POST /api/warm`.
#[derive(Serialize, Deserialize)]
pub struct WarmReply {
    pub warmed: usize,
    pub failed: usize,
    pub results: Vec<WarmedUrl>,
}

/// The result of warming one URL.
#[derive(Serialize, Deserialize)]
pub struct WarmedUrl {
    pub url: String,
    #[serde(flatten)]
    pub status: WarmStatus,
}

#[derive(Serialize, Deserialize, PartialEq)]
#[serde(tag = "result", rename_all = "lowercase")]
pub enum WarmStatus {
    Stored,
    /// A fresh response was already stored, so nothing was fetched.
    Fresh,
    Failed {
        error: String,
    },
}

impl WarmReply {
    pub fn new(results: Vec<WarmedUrl>) -> Self {
        let failed = results.iter().filter(|url| matches!(url.status, WarmStatus::Failed { .. })).count();
        Self { warmed: results.len() - failed, failed, results }
    }
}

impl WarmedUrl {
    pub fn failed(url: &str, error: impl Into<String>) -> Self {
        Self { url: url.into(), status: WarmStatus::Failed { error: error.into() } }
    }
}

/// The reply of `POST /api/test`.
#[derive(Serialize)]
pub struct TestReply {
    pub name: String,
}
