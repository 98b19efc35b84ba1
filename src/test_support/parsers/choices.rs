//! [`Choices`] turns random bytes into structured test input.

use http::{HeaderMap, HeaderValue};

/// Bytes that are spent one choice at a time. Once they run out, every choice is the first.
pub struct Choices<'a>(pub &'a [u8]);

impl<'a> Choices<'a> {
    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or_default()
    }

    pub fn below(&mut self, limit: usize) -> usize {
        usize::from(self.byte()) % limit
    }

    pub fn flip(&mut self) -> bool {
        self.below(2) == 1
    }

    /// Of any magnitude.
    pub fn number(&mut self) -> u64 {
        (0..self.below(9)).fold(0, |number, _| number << 8 | u64::from(self.byte()))
    }

    pub fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.below(options.len())]
    }

    pub fn several<T>(&mut self, most: usize, mut one: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.below(most + 1)).map(|_| one(self)).collect()
    }

    /// Some of `words`, and now and then a few bytes as they are.
    pub fn bytes(&mut self, most: usize, words: &[&'a str]) -> Vec<u8> {
        let piece = |choices: &mut Self| match choices.byte() {
            raw @ 240.. => choices.0.split_off(..usize::from(raw - 239)).unwrap_or_default(),
            word => words[usize::from(word) % words.len()].as_bytes(),
        };
        self.several(most, piece).concat()
    }

    pub fn text(&mut self, most: usize, words: &[&'a str]) -> String {
        String::from_utf8_lossy(&self.bytes(most, words)).into()
    }

    pub fn any_case(&mut self, text: &str) -> String {
        let case = |letter: char| {
            if self.flip() { letter.to_ascii_uppercase() } else { letter.to_ascii_lowercase() }
        };
        text.chars().map(case).collect()
    }
}

/// Leaves out the bytes that no header can hold.
pub fn header_map(fields: &[(&'static str, &[u8])]) -> HeaderMap {
    let mut map = HeaderMap::new();
    for (name, value) in fields {
        let legal: Vec<u8> =
            value.iter().copied().filter(|byte| !byte.is_ascii_control() || *byte == b'\t').collect();
        map.append(*name, HeaderValue::from_bytes(&legal).expect("a legal value"));
    }
    map
}
