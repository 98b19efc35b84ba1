//! The memory [`Budget`], from which each user of memory holds a [`Reservation`].

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;
use tokio::sync::{Mutex, Notify};

use super::StoredBody;

/// The bytes that `store.memory` allows the process to hold.
#[derive(Debug)]
pub struct Budget {
    limit: u64,
    usage: Arc<Usage>,
    ordinary: Arc<Account>,
    spare: Arc<Account>,
    /// Those who wait for room take turns, in order of arrival.
    turn: Mutex<()>,
}

#[derive(Debug, Default)]
struct Usage {
    used: AtomicU64,
    /// The part of `used` that was taken from spare room.
    spare: AtomicU64,
    /// The next release must be announced on `released`. Without a waiter, a release takes no lock.
    is_awaited: AtomicBool,
    released: Notify,
}

/// Where bytes are given back. A budget has two accounts, ordinary and spare. A reservation points to one of them,
/// and so needs no flag of its own.
#[derive(Debug)]
struct Account {
    usage: Arc<Usage>,
    is_spare: bool,
}

impl Account {
    /// Counts memory that is in use already, whether it fits or not.
    fn overdraw(&self, bytes: u64) {
        if self.is_spare {
            self.usage.spare.fetch_add(bytes, Relaxed);
        }
        self.usage.used.fetch_add(bytes, SeqCst);
    }

    fn release(&self, bytes: u64) {
        let usage = &self.usage;
        if self.is_spare {
            usage.spare.fetch_sub(bytes, Relaxed);
        }
        usage.used.fetch_sub(bytes, SeqCst);
        if usage.is_awaited.load(SeqCst) && usage.is_awaited.swap(false, SeqCst) {
            usage.released.notify_one();
        }
    }
}

impl Budget {
    pub fn new(limit: u64) -> Self {
        let usage = Arc::<Usage>::default();
        let account = |is_spare| Arc::new(Account { usage: Arc::clone(&usage), is_spare });
        Self { limit, ordinary: account(false), spare: account(true), usage, turn: Mutex::new(()) }
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    pub fn used(&self) -> u64 {
        self.usage.used.load(Relaxed)
    }

    pub fn reserve(&self, bytes: u64) -> Option<Reservation> {
        self.reserve_on(&self.ordinary, bytes)
    }

    pub fn spare_used(&self) -> u64 {
        self.usage.spare.load(Relaxed)
    }

    /// As `reserve`, and it also counts in `spare_used`.
    pub fn reserve_spare(&self, bytes: u64) -> Option<Reservation> {
        let reservation = self.reserve_on(&self.spare, bytes)?;
        self.usage.spare.fetch_add(bytes, Relaxed);
        Some(reservation)
    }

    fn reserve_on(&self, account: &Arc<Account>, bytes: u64) -> Option<Reservation> {
        let fits = |used: u64| used.checked_add(bytes).filter(|total| *total <= self.limit);
        self.usage.used.fetch_update(SeqCst, SeqCst, fits).ok()?;
        Some(Reservation { account: Arc::clone(account), bytes })
    }

    /// Waits for its turn, and then calls `reserve` after each release until it succeeds.
    pub async fn wait_until(&self, reserve: impl Fn() -> Option<Reservation>) -> Reservation {
        let _turn = self.turn.lock().await;
        loop {
            self.usage.is_awaited.store(true, SeqCst);
            if let Some(reservation) = reserve() {
                return reservation;
            }
            self.usage.released.notified().await;
        }
    }
}

/// A share of the budget, given back on drop.
#[derive(Debug)]
pub struct Reservation {
    account: Arc<Account>,
    bytes: u64,
}

impl Reservation {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Moves `bytes` into a reservation of their own, if that many are left.
    pub fn split(&mut self, bytes: u64) -> Option<Self> {
        self.bytes = self.bytes.checked_sub(bytes)?;
        Some(Self { account: Arc::clone(&self.account), bytes })
    }

    /// Makes `data` a piece of a body, which counts until its last reader drops it. The reservation should be for its
    /// length and [`StoredBody::PIECE_OVERHEAD`]. If it is for more or less, the budget is corrected.
    pub fn hold(mut self, data: Vec<u8>) -> Bytes {
        let piece = CountedPiece { data: data.into_boxed_slice(), account: Arc::clone(&self.account) };
        if piece.weight() > self.bytes {
            self.account.overdraw(piece.weight() - self.bytes);
        }
        self.bytes = self.bytes.saturating_sub(piece.weight());
        Bytes::from_owner(piece)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if self.bytes > 0 {
            self.account.release(self.bytes);
        }
    }
}

/// A piece of a body that counts against the budget until it is dropped. Its length gives the amount, which takes
/// less memory than a `Reservation` would.
struct CountedPiece {
    data: Box<[u8]>,
    account: Arc<Account>,
}

impl CountedPiece {
    fn weight(&self) -> u64 {
        self.data.len() as u64 + StoredBody::PIECE_OVERHEAD
    }
}

impl Drop for CountedPiece {
    fn drop(&mut self) {
        self.account.release(self.weight());
    }
}

impl AsRef<[u8]> for CountedPiece {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_count_until_their_last_reader_drops_them() {
        let budget = Budget::new(10 + StoredBody::PIECE_OVERHEAD);
        let body = budget.reserve(8 + StoredBody::PIECE_OVERHEAD).unwrap().hold(vec![0; 8]);
        let reader = body.slice(2..4);
        drop(body);
        assert!(budget.reserve(3).is_none());
        drop(reader);
        assert_eq!(budget.used(), 0);
    }

    #[test]
    fn a_piece_counts_at_its_own_size_whatever_was_reserved() {
        let budget = Budget::new(1000);
        let weight = 100 + StoredBody::PIECE_OVERHEAD;
        for reserved in [1, weight, 1000] {
            let body = budget.reserve_spare(reserved).unwrap().hold(vec![0; 100]);
            assert_eq!([budget.used(), budget.spare_used()], [weight; 2]);
            drop(body);
            assert_eq!([budget.used(), budget.spare_used()], [0; 2]);
        }
    }
}
