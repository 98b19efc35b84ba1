//! The memory [`Budget`], from which each user of memory holds a [`Reservation`].

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;
use tokio::sync::{Mutex, Notify};

/// The bytes that `store.memory` allows the process to hold.
#[derive(Debug)]
pub struct Budget {
    limit: u64,
    used: AtomicU64,
    /// The part of `used` that was taken from spare room.
    spare: AtomicU64,
    /// Those who wait for room take turns, in order of arrival.
    turn: Mutex<()>,
    /// The next release must be announced on `released`. Without a waiter, a release takes no lock.
    is_awaited: AtomicBool,
    released: Notify,
}

impl Budget {
    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self {
            limit,
            used: AtomicU64::new(0),
            spare: AtomicU64::new(0),
            turn: Mutex::new(()),
            is_awaited: AtomicBool::new(false),
            released: Notify::new(),
        })
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn reserve(self: &Arc<Self>, bytes: u64) -> Option<Reservation> {
        let fits = |used: u64| used.checked_add(bytes).filter(|total| *total <= self.limit);
        self.used.fetch_update(SeqCst, SeqCst, fits).ok()?;
        Some(Reservation { budget: Arc::clone(self), bytes, is_spare: false })
    }

    pub fn spare_used(&self) -> u64 {
        self.spare.load(Relaxed)
    }

    /// As `reserve`, and it also counts in `spare_used`.
    pub fn reserve_spare(self: &Arc<Self>, bytes: u64) -> Option<Reservation> {
        let mut reservation = self.reserve(bytes)?;
        reservation.is_spare = true;
        self.spare.fetch_add(bytes, Relaxed);
        Some(reservation)
    }

    /// Waits for its turn, and then calls `reserve` after each release until it succeeds.
    pub async fn wait_until(&self, reserve: impl Fn() -> Option<Reservation>) -> Reservation {
        let _turn = self.turn.lock().await;
        loop {
            self.is_awaited.store(true, SeqCst);
            if let Some(reservation) = reserve() {
                return reservation;
            }
            self.released.notified().await;
        }
    }
}

/// A share of the budget, given back on drop.
#[derive(Debug)]
pub struct Reservation {
    budget: Arc<Budget>,
    bytes: u64,
    is_spare: bool,
}

impl Reservation {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Moves `bytes` into a reservation of their own, if that many are left.
    pub fn split(&mut self, bytes: u64) -> Option<Self> {
        self.bytes = self.bytes.checked_sub(bytes)?;
        Some(Self { budget: Arc::clone(&self.budget), bytes, is_spare: self.is_spare })
    }

    /// Ties the reservation to `data`, which then counts until its last reader drops it.
    pub fn hold(self, data: Vec<u8>) -> Bytes {
        Bytes::from_owner(ReservedBytes { data: data.into_boxed_slice(), _reservation: self })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let budget = &self.budget;
        if self.is_spare {
            budget.spare.fetch_sub(self.bytes, Relaxed);
        }
        budget.used.fetch_sub(self.bytes, SeqCst);
        if budget.is_awaited.load(SeqCst) && budget.is_awaited.swap(false, SeqCst) {
            budget.released.notify_one();
        }
    }
}

struct ReservedBytes {
    data: Box<[u8]>,
    _reservation: Reservation,
}

impl AsRef<[u8]> for ReservedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_count_until_their_last_reader_drops_them() {
        let budget = Budget::new(10);
        let body = budget.reserve(8).unwrap().hold(vec![0; 8]);
        let reader = body.slice(2..4);
        drop(body);
        assert!(budget.reserve(3).is_none());
        drop(reader);
        assert_eq!(budget.used(), 0);
    }
}
