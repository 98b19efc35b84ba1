//! [`Headers`] holds a stored response's headers in a compact form.

use std::ops::Range;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::common_fields::{self, CommonField, MAX_COMMON, Numbers};

pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// The size of a packed field: the number of a common field or a rare name, and the offset at which its value ends.
const FIELD: usize = size_of::<u16>() + size_of::<u32>();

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

/// Where a field's value is kept.
enum Value {
    Common(&'static HeaderValue),
    Packed(Range<usize>),
}

impl Headers {
    pub fn new<'a>(headers: impl IntoIterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Self {
        let mut packed = Vec::with_capacity(512);
        let mut fields = Vec::with_capacity(128);
        let mut rare = Vec::new();
        let mut numbers = Numbers::open();
        for (name, value) in headers {
            let number = numbers.of(name, value).unwrap_or_else(|| {
                rare.push(name.clone());
                MAX_COMMON + rare.len() - 1
            });
            if common_fields::get(number).is_none_or(|common| common.value.is_none()) {
                packed.extend_from_slice(value.as_bytes());
            }
            fields.extend_from_slice(&(number as u16).to_le_bytes());
            fields.extend_from_slice(&(packed.len() as u32).to_le_bytes());
        }
        packed.extend_from_slice(&fields);
        let rare = (!rare.is_empty()).then(|| Box::new(Rare(rare)));
        Self { packed: packed.as_slice().into(), count: fields.len() / FIELD, rare }
    }

    fn field(&self, number: usize, range: Range<usize>) -> Option<(&HeaderName, Value)> {
        match common_fields::get(number) {
            Some(CommonField { name, value: Some(value) }) => Some((name, Value::Common(value))),
            Some(CommonField { name, value: None }) => Some((name, Value::Packed(range))),
            None => Some((self.rare.as_ref()?.0.get(number - MAX_COMMON)?, Value::Packed(range))),
        }
    }

    fn fields(&self) -> impl Iterator<Item = (&HeaderName, Value)> {
        let fields = self.packed.split_at(self.packed.len() - self.count * FIELD).1.as_chunks::<FIELD>().0;
        fields.iter().scan(0, |start, &[a, b, c, d, e, f]| {
            let end = u32::from_le_bytes([c, d, e, f]) as usize;
            self.field(u16::from_le_bytes([a, b]).into(), std::mem::replace(start, end)..end)
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = (&HeaderName, &[u8])> {
        self.fields().filter_map(|(name, value)| match value {
            Value::Common(value) => Some((name, value.as_bytes())),
            Value::Packed(range) => Some((name, self.packed.get(range)?)),
        })
    }

    pub fn get(&self, name: &HeaderName) -> Option<&[u8]> {
        self.iter().find(|(field, _)| *field == name).map(|(_, value)| value)
    }

    /// It leaves room for what delivery adds.
    pub fn to_map(&self) -> HeaderMap {
        // Counting each value as a reference to a copy costs less than to memory that is cold, or another thread's.
        let mut map = HeaderMap::with_capacity(self.count + 2);
        let values = Bytes::copy_from_slice(&self.packed);
        for (name, value) in self.fields() {
            let value = match value {
                Value::Common(value) => Ok(value.clone()),
                Value::Packed(range) => HeaderValue::from_maybe_shared(values.slice(range)),
            };
            if let Ok(value) = value {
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
        let long = "x".repeat(common_fields::MAX_NAME_LENGTH + 1);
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

    #[test]
    fn a_value_that_many_responses_have_is_shared_up_to_a_bound() {
        let weights: Vec<u64> = (100..200)
            .map(|number| {
                let map =
                    crate::http::header_map(&[("x-frame-options", &format!("é{number}")), ("etag", "1")]);
                let headers = Headers::new(&map);
                assert_eq!(headers.to_map(), map);
                assert!(headers.iter().eq(map.iter().map(|(name, value)| (name, value.as_bytes()))));
                headers.weight()
            })
            .collect();
        let shared = weights.iter().filter(|weight| **weight == 2 * FIELD as u64 + 1).count();
        // The table is the process's, and other tests may have filled it with random names.
        let is_full = common_fields::get(MAX_COMMON - 1).is_some();
        assert!(shared == 32 || (is_full && shared < 32), "{weights:?}");
    }
}
