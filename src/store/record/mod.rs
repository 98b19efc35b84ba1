//! The stored form of an entry, on disk and in Redis. `docs/internals/disk-format.md` specifies it, and it is a promise.
//!
//! A record is a prefix, the body, a checksum for each block of the body, and the head. The head comes last so
//! that a body can be written as it arrives, and a 304 can replace the head alone.

mod head;
pub mod purges;
pub(super) mod wire;

use std::borrow::Cow;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

pub(super) use self::head::{METHODS, code};
use self::wire::{Reader, Writer};
use crate::model::Entry;

pub const VERSION: u16 = 1;
const MAGIC: [u8; 4] = *b"STWY";
pub const BODY_START: u64 = 26;
pub const BLOCK: u64 = 128 * 1024;

pub fn damaged() -> io::Error {
    io::ErrorKind::InvalidData.into()
}

pub fn is_damage(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof)
}

/// Where a record's bytes are.
pub trait ReadAt {
    fn get(&self, range: Range<u64>) -> io::Result<Cow<'_, [u8]>>;
}

impl ReadAt for [u8] {
    fn get(&self, range: Range<u64>) -> io::Result<Cow<'_, [u8]>> {
        let range = usize::try_from(range.start).map_err(|_| damaged())?
            ..range.end.try_into().map_err(|_| damaged())?;
        <[u8]>::get(self, range).map(Cow::Borrowed).ok_or_else(damaged)
    }
}

impl ReadAt for File {
    fn get(&self, range: Range<u64>) -> io::Result<Cow<'_, [u8]>> {
        let length = range.end - range.start;
        // A length that damage has made huge must not be allocated.
        if range.end > i64::MAX as u64 || (length > BLOCK && range.end > self.metadata()?.len()) {
            return Err(damaged());
        }
        let mut bytes = vec![0; usize::try_from(length).map_err(|_| damaged())?];
        self.read_exact_at(&mut bytes, range.start)?;
        Ok(bytes.into())
    }
}

/// What a record's prefix says of its body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    pub body_id: u64,
    pub length: u64,
}

impl Prefix {
    pub fn of(entry: &Entry) -> Self {
        Self { body_id: entry.body_id, length: entry.content.len() }
    }

    pub fn encode(self) -> Vec<u8> {
        let mut out = Writer::default();
        out.raw(&MAGIC).u16(VERSION).u64(self.body_id).u64(self.length);
        out.seal()
    }

    pub fn read(source: &(impl ReadAt + ?Sized)) -> io::Result<Self> {
        let decode = |bytes| {
            let mut input = Reader::unseal(bytes)?;
            let is_ours = input.array()? == MAGIC && input.u16()? == VERSION;
            Some(Self { body_id: input.u64()?, length: input.u64()? })
                .filter(|it| is_ours && it.length < 1 << 60)
        };
        decode(&source.get(0..BODY_START)?).ok_or_else(damaged)
    }

    fn sums_start(self) -> u64 {
        BODY_START + self.length
    }

    pub fn head_start(self) -> u64 {
        self.sums_start() + 4 * self.length.div_ceil(BLOCK)
    }

    /// The entry, with no content.
    pub fn read_head(self, source: &(impl ReadAt + ?Sized)) -> io::Result<Entry> {
        let start = self.head_start() + 4;
        let length = Reader::new(&source.get(start - 4..start)?).u32().ok_or_else(damaged)?;
        let bytes = source.get(start..start + u64::from(length))?;
        let entry = Reader::unseal(&bytes).and_then(head::decode);
        entry.filter(|entry| entry.body_id == self.body_id).ok_or_else(damaged)
    }

    pub fn read_sums(self, source: &(impl ReadAt + ?Sized)) -> io::Result<Sums> {
        Ok(Sums(source.get(self.sums_start()..self.head_start())?.into_owned()))
    }

    /// The whole body, checked.
    pub fn read_body(self, source: &(impl ReadAt + ?Sized)) -> io::Result<Cow<'_, [u8]>> {
        let body = source.get(BODY_START..self.sums_start())?;
        if Sums::of([&*body]) == self.read_sums(source)? { Ok(body) } else { Err(damaged()) }
    }

    /// One block of the body, checked if there are sums yet.
    pub fn read_block(self, file: &File, index: u64, sums: Option<&Sums>) -> io::Result<Vec<u8>> {
        let start = BODY_START + index * BLOCK;
        let block = file.get(start..(start + BLOCK).min(self.sums_start()).max(start))?.into_owned();
        let is_right = |sums: &Sums| {
            sums.0.as_chunks().0.get(index as usize) == Some(&crc32fast::hash(&block).to_le_bytes())
        };
        if sums.is_none_or(is_right) { Ok(block) } else { Err(damaged()) }
    }
}

/// The head as it follows the sums.
pub fn encode_head(entry: &Entry) -> Vec<u8> {
    let mut out = Writer::default();
    out.bytes(&head::encode(entry).seal());
    out.into_bytes()
}

/// The whole record of an entry whose content is in memory, in the order of its bytes.
pub fn encode(entry: &Entry) -> Option<Vec<Cow<'_, [u8]>>> {
    let body = entry.content.pieces()?.iter().map(|piece| &piece[..]);
    let prefix = Prefix::of(entry).encode();
    let sums = Sums::of(body.clone());
    let ending = [sums.0.into(), encode_head(entry).into()];
    Some(std::iter::once(prefix.into()).chain(body.map(Cow::Borrowed)).chain(ending).collect())
}

/// A CRC-32 for each block of a body.
#[derive(Debug, PartialEq, Eq)]
pub struct Sums(pub Vec<u8>);

impl Sums {
    fn of<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut checksummer = BlockChecksummer::default();
        for piece in pieces {
            checksummer.add(piece);
        }
        checksummer.finish()
    }
}

#[derive(Default)]
pub struct BlockChecksummer {
    sums: Vec<u8>,
    block: crc32fast::Hasher,
    pub length: u64,
}

impl BlockChecksummer {
    pub fn add(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min((BLOCK - self.length % BLOCK) as usize));
            self.block.update(now);
            (bytes, self.length) = (later, self.length + now.len() as u64);
            if self.length.is_multiple_of(BLOCK) {
                self.sums.extend(std::mem::take(&mut self.block).finalize().to_le_bytes());
            }
        }
    }

    pub fn finish(mut self) -> Sums {
        if !self.length.is_multiple_of(BLOCK) {
            self.sums.extend(self.block.finalize().to_le_bytes());
        }
        Sums(self.sums)
    }
}
