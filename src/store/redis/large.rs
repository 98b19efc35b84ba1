//! Records that are too large to pass through a script, which copies a value several times while it blocks Redis.
//!
//! They move by plain `HSET` and `HGET` on a connection of their own. [`LargeTransfers`] bounds the bytes that are under
//! way in each direction, and each record has its room in the memory budget before it begins.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::RedisTier;
use super::client::{RedisOutcome, Unavailable};
use super::entries::{SaveRequest, encode};
use super::script::RedisCommand;
use crate::model::{EntryId, Reservation, StoredBody};

/// A body over this size is large.
pub const MAX_INLINE: u64 = 64 << 10;
/// The bytes under way in one direction. A larger record goes alone.
const MAX_IN_FLIGHT: u64 = 8 << 20;
/// How long a request waits for a large record, its turn included. Running out says nothing about Redis's health.
const READ_TIMEOUT: Duration = Duration::from_secs(5);
const ROOM_TIMEOUT: Duration = Duration::from_secs(1);

pub struct LargeTransfers {
    reading: Arc<Semaphore>,
    writing: Semaphore,
}

impl Default for LargeTransfers {
    fn default() -> Self {
        Self {
            reading: Arc::new(Semaphore::new(MAX_IN_FLIGHT as usize)),
            writing: Semaphore::new(MAX_IN_FLIGHT as usize),
        }
    }
}

fn share(length: u64) -> u32 {
    length.min(MAX_IN_FLIGHT) as u32
}

impl RedisTier {
    /// The stored value of a variant, with its room. It is empty if the variant has changed since `length` was read.
    pub(super) async fn read_large(&self, id: EntryId, length: u64) -> RedisOutcome<(Vec<u8>, Reservation)> {
        let reading = async {
            let turn = Arc::clone(&self.large.reading).acquire_many_owned(share(length)).await.ok()?;
            let bytes = length.saturating_add(StoredBody::PIECE_OVERHEAD);
            let room = self.store.upgrade()?.wait_for_room(bytes, ROOM_TIMEOUT).await?;
            // A task of its own keeps the turn and the room until the reply has come, also if the client leaves.
            let transfer = self.spawn(|tier| async move {
                let field = format!("r{:x}", id.variant);
                let command = RedisCommand::plain("HGET", (tier.names.entry(id.key), field));
                let value: Option<Vec<u8>> = tier.client.call_large(command).await.ok()?;
                drop(turn);
                Some((value.filter(|value| value.len() as u64 == length).unwrap_or_default(), room))
            });
            transfer?.await.ok()?
        };
        timeout(READ_TIMEOUT, reading).await.ok().flatten().ok_or(Unavailable)
    }

    /// Takes the variant's place, sends the record, and then makes it visible. Gives 1 if it was stored.
    pub(super) async fn save_large(&self, save: SaveRequest) -> RedisOutcome<u64> {
        let _turn = self.large.writing.acquire_many(share(save.entry.content.len())).await;
        let store = self.store.upgrade().ok_or(Unavailable)?;
        // The command and the connection's buffer each hold a copy.
        let copies = (2 * save.entry.content.len()).min(store.memory_use().limit / 4);
        let _room = store.wait_for_room(copies, ROOM_TIMEOUT).await.ok_or(Unavailable)?;

        let upload = format!("upload:{}", fastrand::u64(..));
        if !self.client.call_background(save.command(&self.names, ("begin", &upload))).await? {
            return Ok(0);
        }
        let id = save.entry.id();
        let key = self.names.entry(id.key);
        let encoding = spawn_blocking(move || {
            let value = encode(save.position, &save.entry)?;
            let command = RedisCommand::plain("HSET", (key, format!("r{:x}", id.variant), &value[..]));
            Some((save, value.len(), command))
        });
        let (save, length, command) = encoding.await.ok().flatten().ok_or(Unavailable)?;
        self.client.call_large::<()>(command).await?;
        self.client.call_background(save.command(&self.names, ("finish", &upload, length))).await
    }
}
