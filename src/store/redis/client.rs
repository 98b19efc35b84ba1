//! The deadline and the circuit breaker around every command.
//!
//! [`RedisClient`] sends commands on the current [`Connections`]. A timeout or a broken connection opens the breaker:
//! every call then fails at once with [`Unavailable`], until the subscriber has connected again.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use redis::{FromRedisValue, RedisError, RedisResult};
use tokio::sync::SetOnce;

use super::connect::{Connection, timed_out};
use super::script::RedisCommand;
use crate::model::RedisTimeBudget;
use crate::store::health::Health;
use crate::telemetry::Timings;

/// For commands that no client waits for.
pub const COMMAND_TIMEOUT: Duration = Duration::from_secs(2);
const BULK_TIMEOUT: Duration = Duration::from_secs(10);
const LARGE_TIMEOUT: Duration = Duration::from_secs(60);
/// A request that had less than this left learns nothing about Redis from running out.
const MIN_CONCLUSIVE_TIMEOUT: Duration = Duration::from_millis(100);

/// What to do about a node of a Cluster that was given as a single server.
pub const CLUSTER_ADVICE: &str = "this server is a node of a Redis Cluster: list its nodes in store.redis.cluster, in place of --redis or store.redis.url";

/// Redis could not be asked, or gave no useful answer. The cause has been counted and logged.
#[derive(Debug)]
pub struct Unavailable;

pub type RedisOutcome<T> = Result<T, Unavailable>;

/// The connections of one spell of contact.
pub struct Connections {
    quick: Connection,
    bulk: Connection,
    large: Connection,
    pub broken: SetOnce<()>,
}

#[derive(Default)]
pub struct RedisClient {
    /// `None` is an open breaker.
    connections: ArcSwapOption<Connections>,
    pub health: Health,
    pub timings: Timings,
    pub errors: AtomicU64,
}

impl Connections {
    pub fn new(quick: Connection, bulk: Connection, large: Connection) -> Arc<Self> {
        Arc::new(Self { quick, bulk, large, broken: SetOnce::new() })
    }
}

impl RedisClient {
    pub fn open(&self, connections: Option<Arc<Connections>>) {
        self.connections.store(connections);
    }

    pub fn connections(&self) -> RedisOutcome<Arc<Connections>> {
        self.connections
            .load_full()
            .filter(|connections| !connections.broken.initialized())
            .ok_or(Unavailable)
    }

    /// Sends a command that a client waits for, and charges the time to its budget.
    pub async fn call_with_budget<T: FromRedisValue>(
        &self,
        command: RedisCommand,
        redis_budget: &RedisTimeBudget,
    ) -> RedisOutcome<T> {
        let connections = self.connections()?;
        let timeout = redis_budget.left().min(COMMAND_TIMEOUT);
        let began = Instant::now();
        let answer = self.exchange(&connections, connections.quick.clone(), &command, timeout).await;
        redis_budget.spend(began.elapsed());
        answer
    }

    pub async fn call_background<T: FromRedisValue>(&self, command: RedisCommand) -> RedisOutcome<T> {
        self.call_on(&*self.connections()?, command).await
    }

    /// Sends a command on connections that requests may not be using yet.
    pub async fn call_on<T: FromRedisValue>(
        &self,
        connections: &Connections,
        command: RedisCommand,
    ) -> RedisOutcome<T> {
        self.exchange(connections, connections.quick.clone(), &command, COMMAND_TIMEOUT).await
    }

    /// For work that comes in quantity, behind which no request's command must wait.
    pub async fn call_bulk<T: FromRedisValue>(&self, command: RedisCommand) -> RedisOutcome<T> {
        let connections = self.connections()?;
        self.exchange(&connections, connections.bulk.clone(), &command, BULK_TIMEOUT).await
    }

    /// For a large record, behind which nothing else must wait.
    pub async fn call_large<T: FromRedisValue>(&self, command: RedisCommand) -> RedisOutcome<T> {
        let connections = self.connections()?;
        self.exchange(&connections, connections.large.clone(), &command, LARGE_TIMEOUT).await
    }

    async fn exchange<T: FromRedisValue>(
        &self,
        connections: &Connections,
        connection: Connection,
        command: &RedisCommand,
        timeout: Duration,
    ) -> RedisOutcome<T> {
        if timeout.is_zero() {
            return Err(Unavailable);
        }
        let began = Instant::now();
        let answer = tokio::select! {
            biased;
            answer = send(connection, command) => answer,
            _ = connections.broken.wait() => return Err(Unavailable),
            () = tokio::time::sleep(timeout) => {
                if timeout < MIN_CONCLUSIVE_TIMEOUT {
                    return Err(Unavailable);
                }
                Err(timed_out())
            }
        };
        self.timings.observe(began.elapsed());
        answer.map_err(|error| self.fail(Some(connections), &error))
    }

    pub fn fail(&self, connections: Option<&Connections>, error: &RedisError) -> Unavailable {
        self.errors.fetch_add(1, Relaxed);
        // A refusal is quick, and a full server still serves what it has.
        let is_quick_refusal =
            matches!(error.code(), Some("OOM" | "NOPERM" | "ERR" | "WRONGTYPE" | "MISCONF"))
                && !error.to_string().contains("READONLY");
        if !is_quick_refusal && let Some(connections) = connections {
            let _ = connections.broken.set(());
        }
        // A server that does not know a command quotes its arguments, and those of AUTH are the password.
        let mut cause = error.to_string();
        cause.truncate(cause.find(", with args beginning").unwrap_or(cause.len()));
        let is_single =
            connections.is_some_and(|connections| matches!(connections.quick, Connection::One(_)));
        if is_single && matches!(error.code(), Some("MOVED" | "ASK" | "CLUSTERDOWN")) {
            cause = CLUSTER_ADVICE.into();
        }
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

pub async fn send<T: FromRedisValue>(mut connection: Connection, command: &RedisCommand) -> RedisResult<T> {
    let value = match connection.send(&command.command).await {
        Err(error) if error.code() == Some("NOSCRIPT") => {
            connection.send(&command.with_source().ok_or(error)?).await
        }
        value => value,
    };
    // The parser's own error would quote the value.
    redis::from_redis_value(value?)
        .map_err(|_| redis::make_extension_error("ERR".into(), Some("an unexpected reply".into())))
}
