//! Keeping contact: connect, work out what was missed, follow the log, and start again when the line breaks.

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::dial::{Connection, Dialer, timed_out};
use super::link::{Asked, Line, PATIENCE, Unavailable};
use super::log::{Notice, PAGE, Position, Raw, field};
use super::outbox::REMEMBERED;
use super::script::{HELLO, Order};
use super::{LOG_LIFETIME_MILLIS, RedisTier, link};
use crate::model::Purge;

const BEAT: Duration = Duration::from_secs(1);
const REDIAL_AFTER: Duration = Duration::from_millis(500);
/// An instance that heard from the log this recently was following it.
pub const LIVE: Duration = Duration::from_millis(2500);

struct Hello {
    first: Position,
    last: Position,
    last_signal: Position,
    now: u64,
    uptime: Option<u64>,
}

impl RedisTier {
    /// `first_try` is dropped once the first contact has been made, or has failed.
    pub(super) async fn keep_contact(self: Arc<Self>, mut dialer: Dialer, first_try: mpsc::Sender<()>) {
        let (started, mut first_try) = (Instant::now(), Some(first_try));
        loop {
            let dialled = Instant::now();
            match dialer.dial().await {
                Ok([quick, bulk, waiting]) => {
                    let line = Line::new(quick, bulk);
                    if let Ok(last_signal) = self.make_contact(&line, started).await {
                        self.link.open(Some(Arc::clone(&line)));
                        self.link.recover();
                        first_try = None;
                        tokio::select! {
                            _ = self.listen(&line, waiting, last_signal) => {}
                            _ = self.beat(&line, &mut dialer) => {}
                        }
                    }
                    let _ = line.broken.set(());
                }
                Err(error) => drop(self.link.fail(None, &error)),
            }
            drop(first_try.take());
            self.link.open(None);
            self.leases.wake_all();
            // Spread out, so that a fleet does not come back all at once.
            tokio::time::sleep_until((dialled + REDIAL_AFTER.mul_f64(0.5 + fastrand::f64())).into()).await;
        }
    }

    async fn hello(&self, line: &Line, with_uptime: bool) -> Asked<Hello> {
        let keys = [&*self.names.log, &self.names.index, &self.names.expiry, &self.names.signals];
        let order = HELLO.with(&keys, (LOG_LIFETIME_MILLIS, with_uptime));
        let (first, last, last_signal, now, uptime) = self.link.tell_on(line, order).await?;
        self.log.state.lock().redis_clock = Some((Instant::now(), now));
        Ok(Hello { first, last, last_signal, now, uptime })
    }

    /// Brings this instance up to the log's end. Gives the last signal.
    async fn make_contact(&self, line: &Line, started: Instant) -> Asked<Position> {
        // In a cluster this goes to every master.
        self.link.tell_on::<()>(line, Order::plain("PING", &[] as &[&str])).await?;
        let hello = self.hello(line, true).await?;
        let (own, away) = {
            let state = self.log.state.lock();
            (state.position, state.heard.map(|heard| heard.elapsed()))
        };
        let is_continuous = own.is_none_or(|own| own.epoch == hello.last.epoch && hello.first <= own.next());
        // What a lost log held after we last heard from it, its senders publish again while they remember it.
        let has_restarted = |away: Duration| hello.uptime.is_some_and(|uptime| uptime <= away.as_secs() + 1);
        let may_start_over = hello.first.number == 0
            && away.is_some_and(|away| away <= LIVE || (away <= REMEMBERED && has_restarted(away)));
        if !is_continuous {
            if !may_start_over {
                self.distrust_copies().await;
            }
            let mut state = self.log.state.lock();
            state.position = Some(if may_start_over { hello.first } else { hello.last });
            state.recent.clear();
        }
        if self.log.state.lock().position.is_some_and(|own| own < hello.last) {
            self.read_on(line).await?;
        }
        self.take_in_tail(line, hello.now.saturating_sub(started.elapsed().as_millis() as u64)).await?;
        self.read_pauses(line).await?;
        if let Some(store) = self.store.upgrade() {
            drop(tokio::task::spawn_blocking(move || store.note_fleet_position()).await);
        }
        Ok(hello.last_signal)
    }

    /// Reads the last notices. A new instance needs them to judge entries by, and after a failover they may
    /// differ from those that it knows. `started` is by Redis's clock.
    async fn take_in_tail(&self, line: &Line, started: u64) -> Asked<()> {
        let _turn = self.log.turn.lock().await;
        let order = Order::plain("XREVRANGE", (&self.names.log, "+", "-", "COUNT", PAGE));
        let tail: Vec<Notice> =
            self.link.tell_on::<Vec<Raw>>(line, order).await?.iter().rev().map(Notice::from).collect();
        let (first, last) = tail.first().zip(tail.last()).ok_or(Unavailable)?;
        let (missed, reaches_back) = {
            let state = self.log.state.lock();
            let judged_from =
                state.recent.front().map(|notice| notice.position).or(state.position.map(Position::next));
            let is_missed = |notice: &&Notice| match judged_from {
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
            self.distrust_copies().await;
        }
        self.carry_out(&missed).await;
        self.outbox.lock().send_again_what_is_not_in(&tail);
        let mut state = self.log.state.lock();
        (state.position, state.heard) = (Some(last.position), Some(Instant::now()));
        state.recent = tail.into();
        Ok(())
    }

    async fn distrust_copies(&self) {
        tracing::warn!("this instance may have missed purges, so it drops its own copies");
        self.counts.resets.fetch_add(1, Relaxed);
        if let Some(store) = self.store.upgrade() {
            store.purge_here(&[Purge::everything()]).await;
        }
    }

    async fn listen(
        &self,
        line: &Line,
        connection: Connection,
        mut last_signal: Position,
    ) -> Asked<Infallible> {
        while !line.broken.initialized() {
            let (names, asked) = (&self.names, Instant::now());
            let from =
                (self.log.state.lock().position.ok_or(Unavailable)?.to_string(), last_signal.to_string());
            let streams = ("STREAMS", &names.log, &names.signals, from);
            let order = Order::plain("XREAD", ("COUNT", PAGE, "BLOCK", BEAT.as_millis() as u64, streams));
            let answer = tokio::time::timeout(BEAT + PATIENCE, link::send(connection.clone(), &order)).await;
            let answer = answer
                .unwrap_or_else(|_| Err(timed_out()))
                .map_err(|error| self.link.fail(Some(line), &error))?;
            let streams: Option<Vec<(String, Vec<Raw>)>> = answer;
            if streams.is_none() {
                self.counts.lag_millis.store(0, Relaxed);
            }
            for (name, page) in streams.unwrap_or_default() {
                if name == names.log {
                    self.follow(line, &page).await?;
                    continue;
                }
                for signal in &page {
                    last_signal = signal.0;
                    field(signal, "wake").into_iter().for_each(|waiters| self.leases.wake(waiters));
                    field(signal, "pause").into_iter().for_each(|pause| self.note_pause(pause));
                }
            }
            self.log.state.lock().heard = Some(asked);
        }
        Err(Unavailable)
    }

    /// Notices a log that has gone, which wakes no reader, and a master that has moved.
    async fn beat(&self, line: &Line, dialer: &mut Dialer) -> Asked<Infallible> {
        let mut errors = self.link.errors.load(Relaxed);
        for beat in 0_u64.. {
            self.send_unsent();
            self.release_abandoned();
            if tokio::time::timeout(BEAT, line.broken.wait()).await.is_ok() || dialer.master_has_moved().await
            {
                break;
            }
            let own = self.log.state.lock().position.ok_or(Unavailable)?;
            let last = self.hello(line, false).await?.last;
            if last.epoch != own.epoch || last < own {
                break;
            }
            if beat % 5 == 4 && std::mem::replace(&mut errors, self.link.errors.load(Relaxed)) == errors {
                self.link.recover();
            }
        }
        Err(Unavailable)
    }
}
