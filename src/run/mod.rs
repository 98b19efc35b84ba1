//! `staleway run`: a subprocess as the origin, under the proxy's rules and in its record format.
//!
//! Many short processes share one directory, so nothing here starts a runtime, and a hit starts no thread.

mod call;
mod child;
mod claim;
mod eviction;
mod foreground;
mod input;
mod output;
mod pipes;
mod recording;
mod refresh;
mod shelf;
mod signals;
mod stored;

use std::io::{self, IsTerminal, Write};

pub use self::call::{Call, Statuses};
pub use self::child::Ending;
use self::claim::Turn;
use self::input::Input;
pub use self::refresh::{FLAG as REFRESH_FLAG, refresh};
use self::shelf::Shelf;
pub use self::shelf::default_directory;
use self::stored::Stored;
use crate::rules::freshness::reuse::Reuse;

/// Answers from the cache, or runs the command. `force` leaves out the first.
pub fn run(call: &Call, force: bool) -> Ending {
    if call.is_inside_itself() {
        return child::run_plainly(call, Input::Unknown);
    }
    if call.ttl == crate::model::FOREVER && !call.stale_while_revalidate.max(call.stale_if_error).is_zero() {
        note("without --ttl nothing goes stale, so the stale windows never begin");
    }
    let shelf = match Shelf::open(call) {
        Ok(shelf) => shelf,
        Err(error) => return uncached(call, Input::Unknown, &error),
    };
    let input = Input::read(&shelf);
    let Some(key) = input.key(&shelf) else { return foreground::run(call, &shelf, input, None, None) };
    if force {
        shelf.overtake(key);
    }
    let look_up = || shelf.find(key).filter(|stored| !force && call.statuses.contains(stored.status));
    loop {
        let mut stored = look_up();
        let seen = stored.as_ref().map(|stored| stored.entry.body_id);
        let is_unchanged = || look_up().map(|stored| stored.entry.body_id) == seen;
        if let Some(stored) = &mut stored {
            match call.judge(&mut stored.entry) {
                Reuse::Fresh => return stored.replay(),
                Reuse::StaleWhileRevalidate => {
                    let claim = shelf.try_claim(key).filter(|_| is_unchanged());
                    let started = claim.map(|claim| refresh::start(&shelf, key, claim, &input));
                    let ending = stored.replay();
                    match started {
                        Some(Ok(refresh)) => refresh.wait_until_detached(),
                        Some(Err(error)) => note(format_args!("cannot refresh: {error}")),
                        None => {}
                    }
                    return ending;
                }
                Reuse::StaleOnRequest | Reuse::Validate(_) => {}
            }
        }
        let spare = stored.filter(|stored| call::can_serve_stale_on_error(&stored.entry));
        match shelf.claim(key, || input.holds_for_a_moment()) {
            Ok(Turn::Ours(claim)) if is_unchanged() => {
                return foreground::run(call, &shelf, input, Some(claim), spare);
            }
            // Another call stored a result between our look and our claim.
            Ok(Turn::Ours(_)) => {}
            Ok(Turn::Over(file)) => {
                if let Some(theirs) = Stored::read(file, key).filter(|_| !force) {
                    return spare
                        .filter(|_| !call.statuses.contains(theirs.status))
                        .unwrap_or(theirs)
                        .replay();
                }
            }
            // Our key was wrong, and the holder may be further down our own pipeline.
            Ok(Turn::Left) => return run(call, force),
            Err(error) => return uncached(call, input, &error),
        }
    }
}

fn uncached(call: &Call, input: Input, cause: &io::Error) -> Ending {
    note(format_args!("not cached: {cause}"));
    child::run_plainly(call, input)
}

/// Whether `run` would answer without waiting for the command.
pub fn is_usable(call: &Call) -> bool {
    let stored = Shelf::open(call).ok().and_then(|shelf| shelf.find(Input::read(&shelf).key(&shelf)?));
    stored.is_some_and(|mut stored| {
        call.statuses.contains(stored.status) && !matches!(call.judge(&mut stored.entry), Reuse::Validate(_))
    })
}

/// Deletes the command's entries for every input. A run under way then stores nothing.
pub fn purge(call: &Call) -> io::Result<()> {
    Shelf::open(call)?.purge()
}

/// For a person only: a script gets the command's standard error and no more.
fn note(line: impl std::fmt::Display) {
    if io::stderr().is_terminal() {
        complain(line);
    }
}

fn complain(line: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "staleway: {line}");
}
