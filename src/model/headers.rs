//! [`Headers`] holds a stored response's headers in a compact form.

use std::borrow::Cow;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::common_fields::{self, CommonField, MAX_COMMON, Numbers};
use super::packed_date::PackedDate;

pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// Ends a packed name or value, neither of which can hold it.
const END: u8 = b'\n';
/// Starts a value that is a [`PackedDate`]. No other value can hold it.
const DATE: u8 = 0;
/// The number of a field whose name is not a common one. Such a name is parsed again each time that it is read.
const RARE_NAME: u16 = MAX_COMMON as u16;

/// Stored response headers in one small allocation: a copy, so that no read buffer stays pinned.
///
/// One byte holds the count of the fields, up to 255. Each field is then two bytes for its number among the common
/// fields, followed by what that number does not give: nothing, its value, or its name and its value. A name or a
/// value is its text and [`END`], but a date is [`DATE`] and its packed form.
#[derive(Clone, Debug, Default)]
pub struct Headers(Box<[u8]>);

/// Where a field's value is kept.
enum Value<'a> {
    Common(&'static HeaderValue),
    Packed(&'a [u8]),
    Date(PackedDate),
}

impl<'a> Value<'a> {
    fn text(self) -> Cow<'a, [u8]> {
        match self {
            Self::Common(value) => value.as_bytes().into(),
            Self::Packed(value) => value.into(),
            Self::Date(date) => date.text().to_vec().into(),
        }
    }
}

/// Reads packed fields, one after another.
struct Fields<'a>(&'a [u8]);

impl Headers {
    pub fn new<'a>(headers: impl IntoIterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Self {
        let mut fields = Vec::with_capacity(512);
        let mut count = 0_u8;
        let mut numbers = Numbers::open();
        for (name, value) in headers {
            let number = numbers.of(name, value).map_or(RARE_NAME, |number| number as u16);
            let common = common_fields::get(number.into());
            fields.extend_from_slice(&number.to_le_bytes());
            if common.is_none() {
                fields.extend_from_slice(name.as_ref());
                fields.push(END);
            }
            if common.is_none_or(|common| common.value.is_none()) {
                push_value(&mut fields, value.as_bytes());
            }
            count = count.saturating_add(1);
        }
        Self([&[count][..], &fields].concat().into())
    }

    pub fn iter(&self) -> impl Iterator<Item = (HeaderName, Cow<'_, [u8]>)> {
        let (_, fields) = Fields::after_count(&self.0);
        fields.map(|(name, value)| (name, value.text()))
    }

    pub fn get(&self, name: &HeaderName) -> Option<Cow<'_, [u8]>> {
        let (_, mut fields) = Fields::after_count(&self.0);
        fields.find(|(field, _)| field == name).map(|(_, value)| value.text())
    }

    /// It leaves room for what delivery adds.
    pub fn to_map(&self) -> HeaderMap {
        // Counting each value as a reference to a copy costs less than to memory that is cold, or another thread's.
        let copy = Bytes::copy_from_slice(&self.0);
        let (count, fields) = Fields::after_count(&copy);
        let mut map = HeaderMap::with_capacity(count + 2);
        for (name, value) in fields {
            let value = match value {
                Value::Common(value) => Ok(value.clone()),
                Value::Packed(value) => HeaderValue::from_maybe_shared(copy.slice_ref(value)),
                Value::Date(date) => HeaderValue::from_bytes(&date.text()),
            };
            if let Ok(value) = value {
                map.append(name, value);
            }
        }
        map
    }

    /// The memory that they take.
    pub fn weight(&self) -> u64 {
        self.0.len() as u64
    }
}

fn push_value(fields: &mut Vec<u8>, value: &[u8]) {
    if let Some(date) = PackedDate::new(value) {
        fields.push(DATE);
        fields.extend_from_slice(&date.0);
    } else {
        fields.extend_from_slice(value);
        fields.push(END);
    }
}

impl<'a> Fields<'a> {
    /// About how many fields `packed` has, and all of those fields.
    fn after_count(packed: &'a [u8]) -> (usize, Self) {
        match packed {
            [count, fields @ ..] => (usize::from(*count), Self(fields)),
            [] => (0, Self(packed)),
        }
    }

    fn number(&mut self) -> Option<usize> {
        let (number, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(u16::from_le_bytes(*number).into())
    }

    fn text(&mut self) -> Option<&'a [u8]> {
        let (text, rest) = self.0.split_at(memchr::memchr(END, self.0)?);
        self.0 = rest.get(1..)?;
        Some(text)
    }

    fn value(&mut self) -> Option<Value<'a>> {
        let [DATE, rest @ ..] = self.0 else { return self.text().map(Value::Packed) };
        let (date, rest) = rest.split_first_chunk()?;
        self.0 = rest;
        Some(Value::Date(PackedDate(*date)))
    }
}

impl<'a> Iterator for Fields<'a> {
    type Item = (HeaderName, Value<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        Some(match common_fields::get(self.number()?) {
            Some(CommonField { name, value: Some(value) }) => (name.clone(), Value::Common(value)),
            Some(CommonField { name, value: None }) => (name.clone(), self.value()?),
            None => (HeaderName::from_bytes(self.text()?).ok()?, self.value()?),
        })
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
            ("date", "Sun, 10 Nov 2010 10:00:10 GMT"),
            ("expires", "Sunday, 06-Nov-94 08:49:37 GMT"),
            ("x-a", "4"),
            ("x_`|~", "5"),
            (&format!("{long}y"), "6"),
        ];
        let map = crate::http::header_map(&fields);
        assert_eq!(Headers::new(&map).to_map(), map);
    }

    #[test]
    fn more_fields_than_the_count_holds_all_come_back() {
        let map = crate::http::header_map(&[("x-a", "1"); 300]);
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
                assert!(
                    headers
                        .iter()
                        .eq(map.iter().map(|(name, value)| (name.clone(), value.as_bytes().into())))
                );
                headers.weight()
            })
            .collect();
        // The count, two numbers, and the tag with its end.
        let shared = weights.iter().filter(|weight| **weight == 7).count();
        // The table is the process's, and other tests may have filled it with random names.
        let is_full = common_fields::get(MAX_COMMON - 1).is_some();
        assert!(shared == 32 || (is_full && shared < 32), "{weights:?}");
    }
}
