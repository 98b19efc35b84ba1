//! `staleway run`: caches a command's output, with the proxy's freshness rules and record format.
//!
//! An [`Invocation`] is the command and its cache options. Together with the [`StdinSource`] it gives the cache key, under
//! which the [`CacheDir`] may hold a [`StoredRun`] to replay. On a miss, one process takes the key's lock and runs the
//! command while the others wait for its result. A stale hit starts a detached process to refresh the entry.
//!
//! Many short processes share one directory, so nothing here starts a runtime, and a hit starts no thread.

mod cache_dir;
mod child;
mod eviction;
mod foreground;
mod input;
mod invocation;
mod listing;
mod lock;
mod output;
mod pipes;
mod record_writer;
mod refresh;
mod signals;
mod stored;

use std::io::{self, Write};

use self::cache_dir::CacheDir;
pub use self::cache_dir::default_directory;
pub use self::child::{Termination, report_spawn_error};
use self::input::StdinSource;
pub use self::invocation::{CacheableStatuses, Invocation};
pub use self::listing::{ListedRun, list};
use self::lock::LockWait;
pub use self::refresh::{FLAG as REFRESH_FLAG, refresh};
pub use self::signals::SignalForwarder;
use self::stored::StoredRun;
use crate::rules::freshness::reuse::Reuse;

/// Answers from the cache, or runs the command. With `force` it always runs the command.
pub fn run(invocation: &Invocation, force: bool) -> Termination {
    if invocation.is_inside_itself() {
        invocation.report("miss: the command is running inside itself");
        return child::run_without_cache(invocation, StdinSource::Unknown);
    }
    if invocation.ttl == crate::model::FOREVER && !invocation.stale_if_error.is_zero() {
        invocation.note("without --ttl nothing goes stale, so --stale-if-error never applies");
    }
    let cache_dir = match CacheDir::open(invocation) {
        Ok(cache_dir) => cache_dir,
        Err(error) => return run_uncached(invocation, StdinSource::Unknown, &error),
    };
    let input = StdinSource::read(&cache_dir);
    let Some(key) = input.key(&cache_dir) else {
        invocation.report("miss: the input is not known yet");
        return foreground::run(invocation, &cache_dir, input, None, None);
    };
    if force {
        cache_dir.cancel_running(key);
    }
    let look_up =
        || cache_dir.find(key).filter(|stored| !force && invocation.statuses.contains(stored.status));
    loop {
        let mut stored = look_up();
        let seen = stored.as_ref().map(|stored| stored.entry.body_id);
        let is_unchanged = || look_up().map(|stored| stored.entry.body_id) == seen;
        if let Some(stored) = &mut stored {
            let reuse = invocation.decide_reuse(&mut stored.entry);
            report_lookup(invocation, &cache_dir, stored, reuse);
            match reuse {
                Reuse::Fresh => return stored.replay(),
                Reuse::StaleWhileRevalidate => {
                    let mut started = None;
                    if let Some(lock) = cache_dir.try_lock(key)
                        && is_unchanged()
                    {
                        started = Some(refresh::start(&cache_dir, key, lock, &input));
                    }
                    let termination = stored.replay();
                    match started {
                        Some(Ok(refresh)) => refresh.wait_until_detached(),
                        Some(Err(error)) => invocation.note(format_args!("cannot refresh: {error}")),
                        None => {}
                    }
                    return termination;
                }
                Reuse::StaleOnRequest | Reuse::Validate(_) => {}
            }
        }
        let stored_age = stored.as_ref().map(|stored| listing::age(&stored.entry));
        let fallback = stored.filter(|stored| invocation::can_serve_stale_on_error(&stored.entry));
        match cache_dir.lock(key, || input.wait_briefly()) {
            Ok(LockWait::Acquired(lock)) if is_unchanged() => {
                match stored_age {
                    Some(age) => {
                        invocation.report(format_args!("miss: the stored result has expired, age {age}"))
                    }
                    None => invocation.report("miss"),
                }
                return foreground::run(invocation, &cache_dir, input, Some(lock), fallback);
            }
            // Another call stored a result between our lookup and our lock.
            Ok(LockWait::Acquired(_)) => {}
            Ok(LockWait::Finished(file)) => {
                if !force && let Some(theirs) = StoredRun::read(file, key) {
                    invocation.report("miss: shared the result of a call that was running");
                    return match fallback {
                        Some(fallback) if !invocation.statuses.contains(theirs.status) => fallback.replay(),
                        _ => theirs.replay(),
                    };
                }
            }
            // Our key was wrong, and the holder may be further down our own pipeline.
            Ok(LockWait::Cancelled) => return run(invocation, force),
            Err(error) => return run_uncached(invocation, input, &error),
        }
    }
}

/// For `--verbose`. A miss is reported once it is known who runs the command.
fn report_lookup(invocation: &Invocation, cache_dir: &CacheDir, stored: &StoredRun, reuse: Reuse) {
    if !invocation.verbose {
        return;
    }
    let age = listing::age(&stored.entry);
    match reuse {
        Reuse::Fresh => print_error(format_args!("hit: fresh, age {age}")),
        Reuse::StaleWhileRevalidate => print_error(format_args!("hit: stale, age {age}")),
        Reuse::StaleOnRequest | Reuse::Validate(_) => {}
    }
    if let Some(cause) = cache_dir.refresh_failure(stored.entry.key) {
        print_error(format_args!("the last refresh failed: {cause}"));
    }
}

fn run_uncached(invocation: &Invocation, input: StdinSource, cause: &io::Error) -> Termination {
    invocation.report("miss");
    invocation.note(format_args!("not cached: {cause}"));
    child::run_without_cache(invocation, input)
}

/// Whether `run` would answer without waiting for the command.
pub fn is_usable(invocation: &Invocation) -> bool {
    let stored = CacheDir::open(invocation)
        .ok()
        .and_then(|cache_dir| cache_dir.find(StdinSource::read(&cache_dir).key(&cache_dir)?));
    stored.is_some_and(|mut stored| {
        invocation.statuses.contains(stored.status)
            && !matches!(invocation.decide_reuse(&mut stored.entry), Reuse::Validate(_))
    })
}

/// Deletes the command's entries for every input. A run under way then stores nothing.
pub fn purge(invocation: &Invocation) -> io::Result<()> {
    CacheDir::open(invocation)?.purge()
}

/// Deletes the entries of every command in `directory`.
pub fn purge_all(directory: Option<&std::path::Path>) -> io::Result<()> {
    cache_dir::purge(&cache_dir::trusted_root(directory)?, |_| true)
}

fn print_error(line: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "staleway: {line}");
}
