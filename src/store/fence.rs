//! A purge is a fence, not a delete: whatever began before it must not store its result after it.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Mutex, MutexGuard};

use crate::model::{Entry, Labelled, Purge, Scope};

/// What the log of recent purges may weigh: some 20,000 writes to URLs of common length.
const LOG_BYTES: usize = 4 << 20;

/// How many purges there had been when some work began.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

#[derive(Default)]
pub struct Fence {
    raised: AtomicU64,
    log: Mutex<Log>,
}

#[derive(Default)]
pub struct Log {
    /// How many purges have fallen off the front.
    forgotten: u64,
    purges: VecDeque<Purge>,
    bytes: usize,
    /// The tickets from just before the purges that have yet to reach every stored entry.
    sweeping: Vec<Ticket>,
}

/// Purges that are raised, and are being carried out until this is dropped.
pub struct Sweep<'a> {
    fence: &'a Fence,
    before: Ticket,
    /// The first ticket that they spare.
    pub after: Ticket,
}

impl Fence {
    pub fn ticket(&self) -> Ticket {
        Ticket(self.raised.load(SeqCst))
    }

    /// No purge is raised while the guard lives, which makes a check and a commit one step.
    pub fn lock(&self) -> MutexGuard<'_, Log> {
        self.log.lock()
    }

    /// `log` is this fence's own, and must be unlocked before the sweep is dropped.
    pub fn raise(&self, log: &mut Log, purges: &[Purge]) -> Sweep<'_> {
        let before = self.ticket();
        log.sweeping.push(before);
        log.bytes += purges.iter().map(weight).sum::<usize>();
        log.purges.extend(purges.iter().cloned());
        while log.bytes > LOG_BYTES {
            log.bytes -= log.purges.pop_front().as_ref().map_or(0, weight);
            log.forgotten += 1;
        }
        self.raised.store(log.next().0, SeqCst);
        Sweep { fence: self, before, after: log.next() }
    }
}

impl Drop for Sweep<'_> {
    fn drop(&mut self) {
        let sweeping = &mut self.fence.lock().sweeping;
        if let Some(at) = sweeping.iter().position(|ticket| *ticket == self.before) {
            sweeping.remove(at);
        }
    }
}

impl Log {
    fn next(&self) -> Ticket {
        Ticket(self.forgotten + self.purges.len() as u64)
    }

    /// The ticket for copying what is stored: a purge that is under way may not have reached the original.
    pub fn ticket_to_copy(&self) -> Ticket {
        self.sweeping.first().copied().unwrap_or(self.next())
    }

    /// A ticket older than the log cannot be cleared, so it fails.
    pub fn overtakes(&self, ticket: Ticket, entry: &impl Labelled) -> bool {
        self.covering(ticket, entry) != Some(0)
    }

    /// How many purges since `ticket` cover such an entry, if the log reaches back that far.
    pub fn covering(&self, ticket: Ticket, entry: &impl Labelled) -> Option<usize> {
        Some(self.since(ticket)?.filter(|purge| purge.covers(entry)).count())
    }

    /// Does to a copy what the purges since `ticket` do to its original. False if that is to remove it.
    pub fn catch_up(&self, ticket: Ticket, copy: &mut Entry) -> bool {
        self.since(ticket).is_some_and(|purges| copy.undergo(purges))
    }

    pub fn since(&self, ticket: Ticket) -> Option<impl Iterator<Item = &Purge>> {
        Some(self.purges.iter().skip(ticket.0.checked_sub(self.forgotten)? as usize))
    }
}

fn weight(purge: &Purge) -> usize {
    let (Scope::Url(text) | Scope::Prefix(text) | Scope::Tag(text) | Scope::Paths { mount: text, .. }) =
        &purge.scope;
    2 * size_of::<Purge>() + text.len()
}
