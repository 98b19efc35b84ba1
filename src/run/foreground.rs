//! A run that the caller waits for.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use super::cache_dir::CacheDir;
use super::child::{ChildOutcome, Termination};
use super::input::{Relayed, StdinSource};
use super::lock::RunLock;
use super::output::Stream;
use super::record_writer::RecordWriter;
use super::stored::StoredRun;
use super::{Invocation, child, input, output};
use crate::model::CacheKey;

/// A caller that reads nothing for this long, such as a pager, stops holding up the others.
const STALL_TIMEOUT: Duration = Duration::from_secs(1);

/// Where the output goes.
struct Tee<'a> {
    writer: Option<RecordWriter<'a>>,
    /// While there is an old result to show in place of a failure, the new output is held back.
    fallback: Option<StoredRun>,
    /// Odd during a write to the caller.
    writes: &'a AtomicU64,
}

impl Tee<'_> {
    fn take(&mut self, stream: Stream, bytes: &[u8]) -> io::Result<()> {
        let failure = self.writer.as_mut().and_then(|writer| writer.add(stream, bytes).err());
        if let Some(error) = failure
            && let Some(writer) = self.writer.take()
        {
            writer.invocation.note(format_args!("not cached: {error}"));
            writer.lock.abandon();
            if self.fallback.take().is_some() {
                writer.play()?;
            }
        }
        if self.fallback.is_some() {
            return Ok(());
        }
        self.writes.fetch_add(1, Relaxed);
        let written = stream.write(bytes);
        self.writes.fetch_add(1, Relaxed);
        written
    }
}

pub fn run(
    invocation: &Invocation,
    cache_dir: &CacheDir,
    mut input: StdinSource,
    lock: Option<RunLock>,
    fallback: Option<StoredRun>,
) -> Termination {
    let lock = match (lock, &input) {
        (None, StdinSource::Open { .. }) => cache_dir.private_lock(),
        (lock, _) => lock,
    };
    let Some(lock) = &lock else { return child::run_without_cache(invocation, input) };
    let key = input.key(cache_dir);
    let writes = &AtomicU64::new(0);
    let mut tee = Tee { writer: Some(RecordWriter::new(invocation, lock)), fallback, writes };
    let outcome = std::thread::scope(|scope| {
        let (_running, ended) = mpsc::channel();
        scope.spawn(move || release_waiters_if_stalled(lock, writes, &ended));
        child::run(invocation, &mut input, |stream, bytes| tee.take(stream, bytes))
    });
    let mut finished = match outcome {
        Ok(finished) => finished,
        Err(error) => {
            lock.abandon();
            return tee.fallback.map_or_else(
                || child::report_spawn_error(invocation.program(), &error),
                |fallback| replay_fallback(invocation, &fallback),
            );
        }
    };

    if let (Some(writer), Some(status)) = (&mut tee.writer, finished.status_if_complete())
        && let Some(key) = final_key(cache_dir, key, &finished)
        && input.is_unchanged()
    {
        // A failure is sealed too, for those who waited.
        match writer.finish(key, status) {
            Ok(()) if invocation.statuses.contains(status) => cache_dir.publish(lock, key),
            Ok(()) => {}
            Err(error) => invocation.note(format_args!("not cached: {error}")),
        }
    }
    lock.abandon();

    let succeeded =
        matches!(finished.termination, Termination::Status(status) if invocation.statuses.contains(status));
    let had_input = matches!(finished.relayed, Some(Relayed::Part | Relayed::Whole { .. }));
    match (tee.fallback, tee.writer) {
        (Some(fallback), _) if !succeeded && !finished.interrupted && !had_input => {
            finished.release_streams(false);
            return replay_fallback(invocation, &fallback);
        }
        (Some(_), Some(held_back)) => {
            if let Err(error) = held_back.play() {
                return output::report_write_error(&error);
            }
        }
        _ => {}
    }
    finished.release_streams(true);
    finished.termination_for_caller()
}

fn replay_fallback(invocation: &Invocation, fallback: &StoredRun) -> Termination {
    invocation.note("the command failed, so this is its last good output");
    fallback.replay()
}

/// An open pipe's key is known only now. Its delay tells the next call how long to wait for a hit.
fn final_key(cache_dir: &CacheDir, expected: Option<CacheKey>, finished: &ChildOutcome) -> Option<CacheKey> {
    match finished.relayed {
        None => expected,
        Some(Relayed::Part) => None,
        Some(Relayed::Nothing) => {
            cache_dir.set_input_delay(None);
            expected
        }
        Some(Relayed::Whole { digest, after }) => {
            cache_dir.set_input_delay(Some(after));
            Some(input::key(cache_dir, Some(digest)))
        }
    }
}

/// Otherwise `diff <(staleway run -- X) <(staleway run -- X)` could wait for itself.
fn release_waiters_if_stalled(lock: &RunLock, writes: &AtomicU64, ended: &mpsc::Receiver<()>) {
    let mut before = 0;
    while ended.recv_timeout(STALL_TIMEOUT) == Err(RecvTimeoutError::Timeout) {
        let now = writes.load(Relaxed);
        if now == before && now % 2 == 1 {
            return lock.release_waiters();
        }
        before = now;
    }
}
