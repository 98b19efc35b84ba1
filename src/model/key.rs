//! A [`CacheKey`] identifies a request, an [`EntryId`] one variant under it, and a [`CredentialHash`] a caller.

use std::fmt;
use std::hash::{Hash, Hasher};

/// What the variants of one cached response are filed under: a BLAKE3 digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CacheKey(pub [u8; 32]);

/// Names one variant under one key, in every tier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EntryId {
    pub key: [u8; 16],
    /// Zero where the response fits every request.
    pub variant: u64,
}

impl fmt::Display for EntryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}-{:x}", u128::from_be_bytes(self.key), self.variant)
    }
}

impl EntryId {
    /// Takes only what `Display` writes.
    pub fn parse(text: &str) -> Option<Self> {
        let (key, variant) = text.split_once('-')?;
        let key = u128::from_str_radix(key, 16).ok()?.to_be_bytes();
        Some(Self { key, variant: u64::from_str_radix(variant, 16).ok()? })
            .filter(|id| id.to_string() == text)
    }
}

impl CacheKey {
    pub fn short(&self) -> [u8; 16] {
        self.0.first_chunk().copied().unwrap_or_default()
    }

    pub fn prefix(&self) -> u64 {
        let [a, b, c, d, e, f, g, h, ..] = self.0;
        u64::from_le_bytes([a, b, c, d, e, f, g, h])
    }
}

/// The tiers under memory go by a key's first half, so this does for a lookup there.
impl From<[u8; 16]> for CacheKey {
    fn from(short: [u8; 16]) -> Self {
        Self(std::array::from_fn(|at| short.get(at).copied().unwrap_or_default()))
    }
}

impl Hash for CacheKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.prefix());
    }
}

/// A digest of a request's credentials.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CredentialHash(pub u64);

impl CredentialHash {
    pub const ANONYMOUS: Self = Self(0);

    pub fn has_credentials(self) -> bool {
        self != Self::ANONYMOUS
    }
}
