//! `rate_limit` and `Retry-After`, for the fleet as a whole. An upstream is named by a digest of its name and URL.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;

use super::RedisTier;
use super::client::{Connections, RedisOutcome};
use super::script::{PAUSE, RATE};
use crate::model::{CredentialHash, RedisTimeBudget, Timestamp};

const MAX_PAUSES: usize = 10_000;

/// Those that any instance was asked for.
#[derive(Default)]
pub struct Pauses(Mutex<HashMap<(u64, CredentialHash), Timestamp>>);

impl Pauses {
    pub fn until(&self, upstream: u64, caller: CredentialHash) -> Option<Timestamp> {
        self.0.lock().get(&(upstream, caller)).copied()
    }
}

impl RedisTier {
    /// Counts a call against the rate, or says how long to wait. Without Redis, the instance's own limit must do.
    pub(super) async fn count_call(
        &self,
        upstream: u64,
        (calls, per): (usize, Duration),
        redis_budget: &RedisTimeBudget,
    ) -> Option<Duration> {
        let command = RATE.with(&[&self.names.rate(upstream)], (calls, per.as_millis() as u64));
        self.client
            .call_with_budget(command, redis_budget)
            .await
            .ok()
            .filter(|wait| *wait > 0)
            .map(Duration::from_millis)
    }

    pub(super) fn announce_pause(&self, upstream: u64, caller: CredentialHash, lasts: Duration) {
        let arguments = (format!("{upstream} {}", caller.0), lasts.as_millis() as u64 + 1);
        self.spawn(|tier| async move {
            let _: RedisOutcome<()> = tier
                .client
                .call_background(PAUSE.with(&[&tier.names.pauses, &tier.names.signals], arguments))
                .await;
        });
    }

    pub(super) async fn read_pauses(&self, connections: &Connections) -> RedisOutcome<()> {
        let command = PAUSE.with(&[&self.names.pauses, &self.names.signals], &[] as &[&str]);
        self.client
            .call_on::<Vec<Vec<u8>>>(connections, command)
            .await?
            .iter()
            .for_each(|pause| self.note_pause(pause));
        Ok(())
    }

    /// `pause` is the upstream, the caller and the milliseconds left.
    pub(super) fn note_pause(&self, pause: &[u8]) {
        let numbers: Option<Vec<u64>> =
            pause.split(|byte| *byte == b' ').map(crate::http::fields::number).collect();
        let Some(&[upstream, caller, millis]) = numbers.as_deref() else { return };
        let mut pauses = self.pauses.0.lock();
        let now = self.clock.now();
        if pauses.len() == pauses.capacity() {
            pauses.retain(|_, until| now < *until);
        }
        if pauses.len() < MAX_PAUSES {
            let until = pauses.entry((upstream, CredentialHash(caller))).or_default();
            *until = (now + Duration::from_millis(millis)).max(*until);
        }
    }
}
