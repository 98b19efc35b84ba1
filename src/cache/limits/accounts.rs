//! What an upstream has told each caller about its own limits.
//!
//! An [`Account`] is one caller within one `limit_scope`. [`Accounts`] holds each account's pause, and the state of
//! its quota.

use std::collections::HashMap;

use crate::http::quota::Quota;
use crate::model::{CredentialHash, Timestamp};
use crate::rules::quota::QuotaPacer;

/// The most pauses, and the most quotas, of one upstream. Further ones are left to the back-off of their entries.
const MAX_ACCOUNTS: usize = 10_000;
/// A full table is searched for room at most this often, in milliseconds.
const SWEEP_INTERVAL: u64 = 1000;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Account {
    /// A digest of the upstream, route or path, which every instance computes alike.
    pub scope: u64,
    pub caller: CredentialHash,
}

#[derive(Default)]
pub struct Accounts {
    /// When each paused account may call again.
    pauses: HashMap<Account, Timestamp>,
    quotas: HashMap<Account, QuotaPacer>,
    next_sweep: Timestamp,
}

impl Accounts {
    pub fn pause(&mut self, account: Account, until: Timestamp, now: Timestamp) {
        self.sweep(now);
        if self.pauses.len() < MAX_ACCOUNTS || self.pauses.contains_key(&account) {
            let pause = self.pauses.entry(account).or_default();
            *pause = until.max(*pause);
        }
    }

    pub fn paused_until(&self, account: Account) -> Option<Timestamp> {
        self.pauses.get(&account).copied()
    }

    pub fn quota(&mut self, account: Account) -> Option<&mut QuotaPacer> {
        self.quotas.get_mut(&account)
    }

    pub fn add_quota(&mut self, account: Account, quota: Quota, now: Timestamp) {
        self.sweep(now);
        if self.quotas.len() < MAX_ACCOUNTS {
            self.quotas.insert(account, QuotaPacer::new(quota, now));
        }
    }

    pub fn lowest_quota_ratio(&self, now: Timestamp) -> Option<f64> {
        self.quotas.values().map(|quota| quota.remaining_ratio(now)).min_by(f64::total_cmp)
    }

    /// Forgets what has run out, once a table is half full.
    fn sweep(&mut self, now: Timestamp) {
        if self.pauses.len().max(self.quotas.len()) >= MAX_ACCOUNTS / 2 && self.next_sweep <= now {
            self.next_sweep = Timestamp::from_millis(now.millis() + SWEEP_INTERVAL);
            self.pauses.retain(|_, until| now < *until);
            self.quotas.retain(|_, quota| !quota.is_disposable(now));
        }
    }
}
