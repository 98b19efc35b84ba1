//! [`KnownSecrets`] are the long secret values seen so far. They are found wherever they stand, escaped or not.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;

use super::Span;
use crate::recording::matching::variables;

/// A shorter value is too likely to stand somewhere by chance.
pub const MIN_LENGTH: usize = 12;

#[derive(Default)]
pub struct KnownSecrets {
    /// Each spelling, by its first bytes and then whole, with the secret that it spells. Tokens of one issuer often
    /// begin alike, but come in few lengths.
    lengths: HashMap<[u8; MIN_LENGTH], Vec<usize>>,
    spellings: HashMap<Vec<u8>, Arc<[u8]>>,
}

impl KnownSecrets {
    pub fn add(&mut self, secret: &[u8]) {
        if secret.len() < MIN_LENGTH
            || self.spellings.contains_key(secret)
            || variables::is_placeholder(secret)
        {
            return;
        }
        let shared: Arc<[u8]> = secret.into();
        // `unescape` takes each `+` for a space, and a secret may itself have been escaped when it was seen.
        let spaced = secret.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect();
        for spelling in [secret.to_vec(), spaced, unescape(secret).0] {
            let Some(start) = spelling.first_chunk() else { continue };
            let lengths = self.lengths.entry(*start).or_default();
            if let Err(place) = lengths.binary_search(&spelling.len()) {
                lengths.insert(place, spelling.len());
            }
            self.spellings.entry(spelling).or_insert_with(|| Arc::clone(&shared));
        }
    }

    /// Grows with each new secret.
    pub fn count(&self) -> usize {
        self.spellings.len()
    }

    pub fn find(&self, text: &[u8], spans: &mut Vec<Span>) {
        if self.spellings.is_empty() {
            return;
        }
        self.find_spellings(text, |range, secret| spans.push(Span::new(range, secret)));
        if memchr::memchr3(b'%', b'\\', b'+', text).is_some() {
            let (plain, offsets) = unescape(text);
            self.find_spellings(&plain, |range, secret| {
                let offset = |at| offsets.get(at).copied().unwrap_or(text.len());
                spans.push(Span::new(offset(range.start)..offset(range.end), secret));
            });
        }
    }

    /// The longest secret at each place.
    fn find_spellings(&self, text: &[u8], mut found: impl FnMut(Range<usize>, &[u8])) {
        for (at, start) in text.array_windows().enumerate() {
            let Some(lengths) = self.lengths.get(start) else { continue };
            for range in lengths.iter().rev().map(|length| at..at + length) {
                if let Some(secret) =
                    text.get(range.clone()).and_then(|spelling| self.spellings.get(spelling))
                {
                    found(range, secret);
                    break;
                }
            }
        }
    }
}

/// Undoes the escapes of URLs and of JSON strings. Also gives, for each byte, where in `text` its escape begins.
pub fn unescape(text: &[u8]) -> (Vec<u8>, Vec<usize>) {
    let mut plain = Vec::with_capacity(text.len());
    let mut offsets = Vec::with_capacity(text.len());
    let mut at = 0;
    while let Some(rest @ [first, ..]) = text.get(at..) {
        let mut length = 1;
        if let (b'%', Some(byte)) = (first, rest.get(1..3).and_then(hex)) {
            plain.push(byte as u8);
            length = 3;
        } else if let Some((letter, escape_length)) = json_escape(rest) {
            plain.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes());
            length = escape_length;
        } else {
            plain.push(*first);
        }
        if let Some(last @ b'+') = plain.last_mut() {
            *last = b' ';
        }
        offsets.resize(plain.len(), at);
        at += length;
    }
    (plain, offsets)
}

fn json_escape(text: &[u8]) -> Option<(char, usize)> {
    let length = match text {
        [b'\\', b'u', b'd' | b'D', b'8'..=b'9' | b'a'..=b'b' | b'A'..=b'B', ..] => 12,
        [b'\\', b'u', ..] => 6,
        [b'\\', ..] => 2,
        _ => return None,
    };
    let quoted = [b"\"", text.get(..length)?, b"\""].concat();
    Some((serde_json::from_slice(&quoted).ok()?, length))
}

fn hex(digits: &[u8]) -> Option<u32> {
    digits.iter().try_fold(0, |number, digit| Some(number * 16 + char::from(*digit).to_digit(16)?))
}
