//! [`Headers`] holds a stored response's headers in a compact form.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{LazyLock, OnceLock};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use parking_lot::{RwLock, RwLockReadGuard};

pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// Upstreams choose the names, so only this many are kept for the life of the process.
const MAX_COMMON: usize = 1024;
const MAX_COMMON_LENGTH: usize = 64;
/// A field is the number of its name, and the offset at which its value ends.
const FIELD: usize = size_of::<u16>() + size_of::<u32>();

/// The first names that were stored. Entries share them by number, and copying one counts no reference.
static COMMON: [OnceLock<HeaderName>; MAX_COMMON] = [const { OnceLock::new() }; MAX_COMMON];
static NUMBERS: LazyLock<RwLock<HashMap<HeaderName, usize, foldhash::quality::RandomState>>> =
    LazyLock::new(Default::default);

/// Stored response headers in one small allocation: a copy, so that no read buffer stays pinned.
#[derive(Clone, Debug, Default)]
pub struct Headers {
    /// The values, then the fields.
    packed: Box<[u8]>,
    count: usize,
    /// The names that are not common. They are numbered after those.
    rare: Option<Box<Rare>>,
}

/// Boxed in turn, so that the usual entry pays one word for having none.
#[derive(Clone, Debug)]
struct Rare(Vec<HeaderName>);

/// Gives a name its number, if one is left.
fn make_common(name: &HeaderName) -> Option<usize> {
    let mut numbers = NUMBERS.write();
    let number = numbers.get(name).copied().unwrap_or(numbers.len());
    let lasting = COMMON.get(number)?.get_or_init(|| {
        // `from_static` panics on some of the punctuation that a name may have.
        let is_plain = name.as_str().bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        if is_plain { HeaderName::from_static(String::leak(name.as_str().into())) } else { name.clone() }
    });
    numbers.insert(lasting.clone(), number);
    Some(number)
}

impl Headers {
    pub fn new<'a>(headers: impl IntoIterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Self {
        let mut packed = Vec::with_capacity(512);
        let mut fields = Vec::with_capacity(128);
        let mut rare = Vec::new();
        let mut numbers = NUMBERS.read();
        for (name, value) in headers {
            let number = numbers.get(name).copied().or_else(|| {
                let has_room = numbers.len() < MAX_COMMON && name.as_str().len() <= MAX_COMMON_LENGTH;
                if has_room { RwLockReadGuard::unlocked(&mut numbers, || make_common(name)) } else { None }
            });
            let number = number.unwrap_or_else(|| {
                rare.push(name.clone());
                MAX_COMMON + rare.len() - 1
            });
            packed.extend_from_slice(value.as_bytes());
            fields.extend_from_slice(&(number as u16).to_le_bytes());
            fields.extend_from_slice(&(packed.len() as u32).to_le_bytes());
        }
        packed.extend_from_slice(&fields);
        let rare = (!rare.is_empty()).then(|| Box::new(Rare(rare)));
        Self { packed: packed.as_slice().into(), count: fields.len() / FIELD, rare }
    }

    fn name(&self, number: usize) -> Option<&HeaderName> {
        COMMON.get(number).map_or_else(|| self.rare.as_ref()?.0.get(number - MAX_COMMON), OnceLock::get)
    }

    fn value_ranges(&self) -> impl Iterator<Item = (&HeaderName, Range<usize>)> {
        let fields = self.packed.split_at(self.packed.len() - self.count * FIELD).1.as_chunks::<FIELD>().0;
        fields.iter().scan(0, |start, &[a, b, c, d, e, f]| {
            let end = u32::from_le_bytes([c, d, e, f]) as usize;
            Some((self.name(u16::from_le_bytes([a, b]).into())?, std::mem::replace(start, end)..end))
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = (&HeaderName, &[u8])> {
        self.value_ranges().filter_map(|(name, range)| Some((name, self.packed.get(range)?)))
    }

    pub fn get(&self, name: &HeaderName) -> Option<&[u8]> {
        self.iter().find(|(field, _)| *field == name).map(|(_, value)| value)
    }

    /// It leaves room for what delivery adds.
    pub fn to_map(&self) -> HeaderMap {
        // Counting each value as a reference to a copy costs less than to memory that is cold, or another thread's.
        let mut map = HeaderMap::with_capacity(self.count + 2);
        let values = Bytes::copy_from_slice(&self.packed);
        for (name, range) in self.value_ranges() {
            if let Ok(value) = HeaderValue::from_maybe_shared(values.slice(range)) {
                map.append(name.clone(), value);
            }
        }
        map
    }

    /// The memory that they take.
    pub fn weight(&self) -> u64 {
        let rare = self.rare.iter().flat_map(|rare| &rare.0);
        (self.packed.len() + rare.map(|name| size_of::<HeaderName>() + name.as_str().len()).sum::<usize>())
            as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_of_every_kind_come_back_with_their_values() {
        let long = "x".repeat(MAX_COMMON_LENGTH + 1);
        let fields = [
            ("etag", "1"),
            (&long, "2"),
            ("x-a", ""),
            ("x-a", "4"),
            ("x_`|~", "5"),
            (&format!("{long}y"), "6"),
        ];
        let map = crate::http::header_map(&fields);
        assert_eq!(Headers::new(&map).to_map(), map);
    }
}
