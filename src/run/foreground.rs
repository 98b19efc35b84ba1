//! A run that the caller waits for.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use super::child::{Ending, Finished};
use super::claim::Claim;
use super::input::{Input, Relayed};
use super::output::Stream;
use super::recording::Recording;
use super::shelf::Shelf;
use super::stored::Stored;
use super::{Call, child, input, note, output};
use crate::model::CacheKey;

/// A caller that reads nothing for this long, such as a pager, stops holding up the others.
const STALL: Duration = Duration::from_secs(1);

/// Where the output goes.
struct Tee<'a> {
    recording: Option<Recording<'a>>,
    /// While there is an old result to show in place of a failure, the new output is held back.
    spare: Option<Stored>,
    /// Odd during a write to the caller.
    writes: &'a AtomicU64,
}

impl Tee<'_> {
    fn take(&mut self, stream: Stream, bytes: &[u8]) -> io::Result<()> {
        let failure = self.recording.as_mut().and_then(|recording| recording.add(stream, bytes).err());
        if let Some(error) = failure
            && let Some(recording) = self.recording.take()
        {
            note(format_args!("not cached: {error}"));
            recording.claim.give_up();
            if self.spare.take().is_some() {
                recording.play()?;
            }
        }
        if self.spare.is_some() {
            return Ok(());
        }
        self.writes.fetch_add(1, Relaxed);
        let written = stream.write(bytes);
        self.writes.fetch_add(1, Relaxed);
        written
    }
}

pub fn run(
    call: &Call,
    shelf: &Shelf,
    mut input: Input,
    claim: Option<Claim>,
    spare: Option<Stored>,
) -> Ending {
    let claim = claim.or_else(|| matches!(input, Input::Open { .. }).then(|| shelf.private_claim())?);
    let Some(claim) = &claim else { return child::run_plainly(call, input) };
    let (key, writes) = (input.key(shelf), &AtomicU64::new(0));
    let mut tee = Tee { recording: Some(Recording::new(call, claim)), spare, writes };
    let outcome = std::thread::scope(|scope| {
        let (_running, ended) = mpsc::channel();
        scope.spawn(move || step_aside_if_stalled(claim, writes, &ended));
        child::run(call, &mut input, |stream, bytes| tee.take(stream, bytes))
    });
    let mut finished = match outcome {
        Ok(finished) => finished,
        Err(error) => {
            claim.give_up();
            return tee.spare.map_or_else(|| child::unstarted(call, &error), |spare| stand_in(&spare));
        }
    };

    if let (Some(recording), Some(status)) = (&mut tee.recording, finished.whole())
        && let Some(key) = settle_key(shelf, key, &finished).filter(|_| input.is_unchanged())
    {
        // A failure is sealed too, for those who waited.
        match recording.seal(key, status) {
            Ok(()) if call.statuses.contains(status) => shelf.publish(claim, key),
            Ok(()) => {}
            Err(error) => note(format_args!("not cached: {error}")),
        }
    }
    claim.give_up();

    let succeeded = matches!(finished.ending, Ending::Status(status) if call.statuses.contains(status));
    let had_input = matches!(finished.relayed, Some(Relayed::Part | Relayed::Whole { .. }));
    match (tee.spare, tee.recording) {
        (Some(spare), _) if !succeeded && !finished.interrupted && !had_input => {
            finished.release_streams(false);
            return stand_in(&spare);
        }
        (Some(_), Some(held_back)) => {
            if let Err(error) = held_back.play() {
                return output::undelivered(&error);
            }
        }
        _ => {}
    }
    finished.release_streams(true);
    finished.as_seen()
}

fn stand_in(spare: &Stored) -> Ending {
    note("the command failed, so this is its last good output");
    spare.replay()
}

/// An open pipe's key is known only now. Its delay tells the next call how long to wait for a hit.
fn settle_key(shelf: &Shelf, expected: Option<CacheKey>, finished: &Finished) -> Option<CacheKey> {
    match finished.relayed {
        None => expected,
        Some(Relayed::Part) => None,
        Some(Relayed::Nothing) => {
            shelf.set_input_delay(None);
            expected
        }
        Some(Relayed::Whole { digest, after }) => {
            shelf.set_input_delay(Some(after));
            Some(input::key(shelf, Some(digest)))
        }
    }
}

/// Otherwise `diff <(staleway run -- X) <(staleway run -- X)` could wait for itself.
fn step_aside_if_stalled(claim: &Claim, writes: &AtomicU64, ended: &mpsc::Receiver<()>) {
    let mut before = 0;
    while ended.recv_timeout(STALL) == Err(RecvTimeoutError::Timeout) {
        let now = writes.load(Relaxed);
        if now == before && now % 2 == 1 {
            return claim.step_aside();
        }
        before = now;
    }
}
