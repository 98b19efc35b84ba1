//! The task that keeps this instance in contact with Redis.
//!
//! It connects, catches up with the purges that it missed, and then follows the purge log and the signals that wake
//! waiters and announce pauses. When a connection breaks, it starts again.

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::client::{CLUSTER_ADVICE, COMMAND_TIMEOUT, Connections, RedisOutcome, Unavailable};
use super::connect::{Connection, RedisConnector, timed_out};
use super::outbox::SENT_RETENTION;
use super::purge_log::{LogPosition, PAGE, PurgeRecord, StreamEntry, field};
use super::script::{HELLO, RedisCommand};
use super::sweep::GlobMarks;
use super::{LOG_LIFETIME_MILLIS, RedisTier, client};
use crate::model::Purge;

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
const RECONNECT_AFTER: Duration = Duration::from_millis(500);
/// An instance that heard from the log this recently was following it.
pub const MAX_SILENCE: Duration = Duration::from_millis(2500);

struct Hello {
    first: LogPosition,
    last: LogPosition,
    last_signal: LogPosition,
    now: u64,
    uptime: Option<u64>,
    is_cluster: bool,
}

impl RedisTier {
    /// `first_try` is dropped once the first contact has been made, or has failed.
    pub(super) async fn stay_connected(
        self: Arc<Self>,
        mut connector: RedisConnector,
        first_try: mpsc::Sender<()>,
    ) {
        let started = Instant::now();
        let mut first_try = Some(first_try);
        loop {
            let dialled = Instant::now();
            match connector.connect_all().await {
                Ok([quick, bulk, large, waiting]) => {
                    let connections = Connections::new(quick, bulk, large);
                    if let Ok(Hello { last_signal, is_cluster, .. }) =
                        self.synchronize(&connections, started).await
                    {
                        if is_cluster && !connector.is_for_cluster() && first_try.is_some() {
                            tracing::warn!("{CLUSTER_ADVICE}");
                        }
                        self.client.open(Some(Arc::clone(&connections)));
                        self.client.recover();
                        self.sweep_all_marks();
                        first_try = None;
                        tokio::select! {
                            _ = self.listen(&connections, waiting, last_signal) => {}
                            _ = self.heartbeat(&connections, &mut connector) => {}
                        }
                    }
                    let _ = connections.broken.set(());
                }
                Err(error) => drop(self.client.fail(None, &error)),
            }
            drop(first_try.take());
            self.client.open(None);
            self.leases.wake_all();
            // Spread out, so that a fleet does not come back all at once.
            tokio::time::sleep_until((dialled + RECONNECT_AFTER.mul_f64(0.5 + fastrand::f64())).into()).await;
        }
    }

    async fn hello(&self, connections: &Connections, with_uptime: bool) -> RedisOutcome<Hello> {
        let keys = [&*self.names.log, &self.names.index, &self.names.expiry, &self.names.signals];
        let command = HELLO.with(&keys, (LOG_LIFETIME_MILLIS, with_uptime));
        let (first, last, last_signal, now, uptime, is_cluster) =
            self.client.call_on(connections, command).await?;
        self.log.state.lock().redis_clock = Some((Instant::now(), now));
        Ok(Hello { first, last, last_signal, now, uptime, is_cluster })
    }

    /// Brings this instance up to the log's end.
    async fn synchronize(&self, connections: &Connections, started: Instant) -> RedisOutcome<Hello> {
        // In a cluster this goes to every master.
        self.client.call_on::<()>(connections, RedisCommand::plain("PING", &[] as &[&str])).await?;
        let hello = self.hello(connections, true).await?;
        let (own, away) = {
            let state = self.log.state.lock();
            (state.position, state.heard.map(|heard| heard.elapsed()))
        };
        let is_continuous = own.is_none_or(|own| own.epoch == hello.last.epoch && hello.first <= own.next());
        // What a lost log held after we last heard from it, its senders publish again while they remember it.
        let has_restarted = |away: Duration| hello.uptime.is_some_and(|uptime| uptime <= away.as_secs() + 1);
        let may_start_over = hello.first.number == 0
            && away
                .is_some_and(|away| away <= MAX_SILENCE || (away <= SENT_RETENTION && has_restarted(away)));
        if !is_continuous {
            if own.is_some_and(|own| own.epoch != 0 && own.epoch != hello.last.epoch) {
                tracing::warn!(
                    "the shared cache was reset: Redis was flushed or restarted, or has evicted the purge log or the index"
                );
            }
            if may_start_over {
                self.counts.resets.fetch_add(1, Relaxed);
            } else {
                self.purge_local_copies().await;
            }
            let mut state = self.log.state.lock();
            state.position = Some(if may_start_over { hello.first } else { hello.last });
            state.recent.clear();
        }
        if self.log.state.lock().position.is_some_and(|own| own < hello.last) {
            self.read_new_purges(connections).await?;
        }
        self.read_log_tail(connections, hello.now.saturating_sub(started.elapsed().as_millis() as u64))
            .await?;
        self.read_pauses(connections).await?;
        if let Some(store) = self.store.upgrade() {
            // A hung disk must not keep this instance from Redis.
            let saving = tokio::task::spawn_blocking(move || store.save_log_position());
            drop(tokio::time::timeout(COMMAND_TIMEOUT, saving).await);
        }
        Ok(hello)
    }

    /// Reads the last records. A new instance needs them to judge entries by, and after a failover they may
    /// differ from those that it knows. `started` is by Redis's clock.
    async fn read_log_tail(&self, connections: &Connections, started: u64) -> RedisOutcome<()> {
        let _turn = self.log.turn.lock().await;
        let command = RedisCommand::plain("XREVRANGE", (&self.names.log, "+", "-", "COUNT", PAGE));
        let tail: Vec<PurgeRecord> = self
            .client
            .call_on::<Vec<StreamEntry>>(connections, command)
            .await?
            .iter()
            .rev()
            .map(PurgeRecord::from)
            .collect();
        let (first, last) = tail.first().zip(tail.last()).ok_or(Unavailable)?;
        let mut marks = GlobMarks::default();
        for (position, purge) in self.read_marks(connections).await? {
            marks.insert(position, purge);
        }
        let (missed, reaches_back) = {
            let state = self.log.state.lock();
            let judged_from =
                state.recent.front().map(|notice| notice.position).or(state.position.map(LogPosition::next));
            let is_missed = |notice: &&PurgeRecord| match judged_from {
                Some(from) => {
                    notice.position >= from && state.recent.iter().rev().all(|known| known.id != notice.id)
                }
                None => notice.at >= started,
            };
            let reaches_back = match state.position {
                Some(own) => own.epoch == first.position.epoch && first.position <= own.next(),
                None => first.position.number == 0 || first.at < started,
            };
            (tail.iter().filter(is_missed).cloned().collect::<Vec<_>>(), reaches_back)
        };
        if !reaches_back {
            self.purge_local_copies().await;
        }
        self.apply_purges(&missed).await;
        self.outbox.lock().requeue_missing(&tail);
        let mut state = self.log.state.lock();
        (state.position, state.heard) = (Some(last.position), Some(Instant::now()));
        state.recent = tail.into();
        state.marks = marks;
        Ok(())
    }

    async fn purge_local_copies(&self) {
        tracing::warn!("this instance may have missed purges, so it drops its own copies");
        self.counts.resets.fetch_add(1, Relaxed);
        if let Some(store) = self.store.upgrade() {
            store.purge_here(&[Purge::everything()]).await;
        }
    }

    async fn listen(
        &self,
        connections: &Connections,
        connection: Connection,
        mut last_signal: LogPosition,
    ) -> RedisOutcome<Infallible> {
        while !connections.broken.initialized() {
            let names = &self.names;
            let asked = Instant::now();
            let from =
                (self.log.state.lock().position.ok_or(Unavailable)?.to_string(), last_signal.to_string());
            let streams = ("STREAMS", &names.log, &names.signals, from);
            let command = RedisCommand::plain(
                "XREAD",
                ("COUNT", PAGE, "BLOCK", HEARTBEAT_INTERVAL.as_millis() as u64, streams),
            );
            let answer = tokio::time::timeout(
                HEARTBEAT_INTERVAL + COMMAND_TIMEOUT,
                client::send(connection.clone(), &command),
            )
            .await;
            let answer = answer
                .unwrap_or_else(|_| Err(timed_out()))
                .map_err(|error| self.client.fail(Some(connections), &error))?;
            let streams: Option<Vec<(String, Vec<StreamEntry>)>> = answer;
            if streams.is_none() {
                self.counts.lag_millis.store(0, Relaxed);
            }
            for (name, page) in streams.unwrap_or_default() {
                if name == names.log {
                    self.follow(connections, &page).await?;
                    continue;
                }
                for signal in &page {
                    last_signal = signal.0;
                    if let Some(group) = field(signal, "wake") {
                        self.leases.wake(group);
                    }
                    if let Some(pause) = field(signal, "pause") {
                        self.note_pause(pause);
                    }
                }
            }
            self.log.state.lock().heard = Some(asked);
        }
        Err(Unavailable)
    }

    /// Notices a log that has gone, which wakes no reader, and a master that has moved.
    async fn heartbeat(
        &self,
        connections: &Connections,
        connector: &mut RedisConnector,
    ) -> RedisOutcome<Infallible> {
        let mut errors = self.client.errors.load(Relaxed);
        for beat in 0_u64.. {
            self.send_unsent();
            self.release_abandoned();
            if tokio::time::timeout(HEARTBEAT_INTERVAL, connections.broken.wait()).await.is_ok()
                || connector.master_has_moved().await
            {
                break;
            }
            let own = self.log.state.lock().position.ok_or(Unavailable)?;
            let last = self.hello(connections, false).await?.last;
            if last.epoch != own.epoch || last < own {
                break;
            }
            // Five heartbeats without an error count as a recovery.
            if beat % 5 == 4 {
                let latest = self.client.errors.load(Relaxed);
                if latest == errors {
                    self.client.recover();
                }
                errors = latest;
            }
        }
        Err(Unavailable)
    }
}
