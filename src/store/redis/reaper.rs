//! Keeps the index in proportion to the live entries. Redis evicts an entry and tells nobody, so its members stay.
//!
//! For each member that this instance adds, its [`Reaper`] checks a few others, going round the index, and removes
//! those whose entry is gone.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;
use parking_lot::Mutex;

use super::RedisTier;
use super::client::RedisOutcome;
use super::entries::PAGE;
use super::script::{FIND, RedisCommand};
use crate::model::RedisTimeBudget;

/// The index is gone round while a third as many members are added, so about a sixth of its members are dead.
const CHECKS_PER_MEMBER: usize = 3;
/// Work that could not be kept up with is not made up for beyond this.
const MAX_OWED: usize = 1 << 20;

#[derive(Default)]
pub struct Reaper(Mutex<ReaperState>);

#[derive(Default)]
struct ReaperState {
    /// How many members are due to be checked.
    owed: usize,
    is_running: bool,
}

impl RedisTier {
    pub(super) fn note_indexed(&self, members: usize) {
        let mut state = self.reaper.0.lock();
        state.owed = (state.owed + members * CHECKS_PER_MEMBER).min(MAX_OWED);
        if state.owed >= PAGE && !state.is_running {
            state.is_running = true;
            self.spawn(|tier| async move { tier.reap().await });
        }
    }

    async fn reap(&self) {
        loop {
            let has_failed = self.reap_page().await.is_err();
            let mut state = self.reaper.0.lock();
            state.owed = state.owed.saturating_sub(PAGE);
            if has_failed || state.owed < PAGE {
                state.is_running = false;
                return;
            }
        }
    }

    async fn reap_page(&self) -> RedisOutcome<()> {
        let keys = [&*self.names.index, &self.names.expiry, &self.names.reaper];
        let mut page = self.members(FIND.with(&keys, ("", "+", PAGE)), &RedisTimeBudget::unlimited()).await?;
        let entries: BTreeSet<_> = page.iter().filter_map(|(member, _)| Some(member.id()?.key)).collect();
        // Unlike a read, EXISTS does not count as a use for Redis's own eviction.
        let exists = |key: &[u8; 16]| {
            self.client.call_bulk::<bool>(RedisCommand::plain("EXISTS", self.names.entry(*key)))
        };
        let found = try_join_all(entries.iter().map(exists)).await?;
        let gone: BTreeSet<_> =
            entries.iter().zip(found).filter(|(_, found)| !found).map(|(key, _)| key).collect();
        page.retain(|(member, _)| member.id().is_some_and(|id| gone.contains(&id.key)));
        self.unindex(page).await
    }
}
