//! The deadline and the circuit breaker around every command.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use redis::{FromRedisValue, RedisError, RedisResult};
use tokio::sync::SetOnce;

use super::dial::{Connection, timed_out};
use super::script::Order;
use crate::model::RedisTimeBudget;
use crate::store::health::Health;
use crate::telemetry::Timings;

/// For commands that no client waits for.
pub const PATIENCE: Duration = Duration::from_secs(2);
const BULK_PATIENCE: Duration = Duration::from_secs(10);
/// A request that had less than this left learns nothing about Redis from running out.
const FAIR_CHANCE: Duration = Duration::from_millis(100);

/// Redis could not be asked, or gave no useful answer. The cause has been counted and logged.
#[derive(Debug)]
pub struct Unavailable;

pub type Asked<T> = Result<T, Unavailable>;

/// The connections of one spell of contact.
pub struct Line {
    quick: Connection,
    bulk: Connection,
    pub broken: SetOnce<()>,
}

#[derive(Default)]
pub struct Link {
    /// `None` is an open breaker.
    line: ArcSwapOption<Line>,
    pub health: Health,
    pub timings: Timings,
    pub errors: AtomicU64,
}

impl Line {
    pub fn new(quick: Connection, bulk: Connection) -> Arc<Self> {
        Arc::new(Self { quick, bulk, broken: SetOnce::new() })
    }
}

impl Link {
    pub fn open(&self, line: Option<Arc<Line>>) {
        self.line.store(line);
    }

    pub fn line(&self) -> Asked<Arc<Line>> {
        self.line.load_full().filter(|line| !line.broken.initialized()).ok_or(Unavailable)
    }

    /// On a client's time.
    pub async fn ask<T: FromRedisValue>(&self, order: Order, redis_budget: &RedisTimeBudget) -> Asked<T> {
        let (line, patience, began) = (self.line()?, redis_budget.left().min(PATIENCE), Instant::now());
        let answer = self.exchange(&line, line.quick.clone(), &order, patience).await;
        redis_budget.spend(began.elapsed());
        answer
    }

    pub async fn tell<T: FromRedisValue>(&self, order: Order) -> Asked<T> {
        self.tell_on(&*self.line()?, order).await
    }

    /// On a line that may not be open yet.
    pub async fn tell_on<T: FromRedisValue>(&self, line: &Line, order: Order) -> Asked<T> {
        self.exchange(line, line.quick.clone(), &order, PATIENCE).await
    }

    /// For a large value, behind which no request's command must wait.
    pub async fn ship<T: FromRedisValue>(&self, order: Order) -> Asked<T> {
        let line = self.line()?;
        self.exchange(&line, line.bulk.clone(), &order, BULK_PATIENCE).await
    }

    async fn exchange<T: FromRedisValue>(
        &self,
        line: &Line,
        connection: Connection,
        order: &Order,
        patience: Duration,
    ) -> Asked<T> {
        if patience.is_zero() {
            return Err(Unavailable);
        }
        let began = Instant::now();
        let answer = tokio::select! {
            biased;
            answer = send(connection, order) => answer,
            _ = line.broken.wait() => return Err(Unavailable),
            () = tokio::time::sleep(patience) => match patience < FAIR_CHANCE {
                true => return Err(Unavailable),
                false => Err(timed_out()),
            },
        };
        self.timings.observe(began.elapsed());
        answer.map_err(|error| self.fail(Some(line), &error))
    }

    pub fn fail(&self, line: Option<&Line>, error: &RedisError) -> Unavailable {
        self.errors.fetch_add(1, Relaxed);
        // A refusal is quick, and a full server still serves what it has.
        let is_quick_refusal =
            matches!(error.code(), Some("OOM" | "NOPERM" | "ERR" | "WRONGTYPE" | "MISCONF"))
                && !error.to_string().contains("READONLY");
        if let Some(line) = line.filter(|_| !is_quick_refusal) {
            let _ = line.broken.set(());
        }
        // A server that does not know a command quotes its arguments, and those of AUTH are the password.
        let mut cause = error.to_string();
        cause.truncate(cause.find(", with args beginning").unwrap_or(cause.len()));
        if self.health.fail(cause.clone()) {
            tracing::warn!("Redis is failing, so this instance carries on by itself: {cause}");
        }
        Unavailable
    }

    pub fn recover(&self) {
        if self.health.recover() {
            tracing::info!("Redis works again");
        }
    }
}

pub async fn send<T: FromRedisValue>(mut connection: Connection, order: &Order) -> RedisResult<T> {
    let value = match connection.send(&order.command).await {
        Err(error) if error.code() == Some("NOSCRIPT") => {
            connection.send(&order.with_source().ok_or(error)?).await
        }
        value => value,
    };
    // The parser's own error would quote the value.
    redis::from_redis_value(value?)
        .map_err(|_| redis::make_extension_error("ERR".into(), Some("an unexpected reply".into())))
}
