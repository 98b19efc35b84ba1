//! Looking into JSON text without building a tree of it.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use serde::Deserializer;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;

pub fn parse(body: &[u8]) -> Option<&RawValue> {
    serde_json::from_slice(body.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(body)).ok()
}

pub fn elements(array: &RawValue) -> Option<Vec<&RawValue>> {
    serde_json::from_str(Some(array.get()).filter(|text| text.starts_with('['))?).ok()
}

/// An object's names and values, in order and with repeats.
pub fn members(object: &RawValue) -> Option<Vec<(&RawValue, &RawValue)>> {
    struct Members;

    impl<'de> Visitor<'de> for Members {
        type Value = Vec<(&'de RawValue, &'de RawValue)>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            std::iter::from_fn(|| map.next_entry().transpose()).collect()
        }
    }

    let text = Some(object.get()).filter(|text| text.starts_with('{'))?;
    serde_json::Deserializer::from_str(text).deserialize_map(Members).ok()
}

/// What an object has under one name.
#[derive(Clone, Copy)]
pub enum Member<'a> {
    Absent,
    One(&'a RawValue),
    /// The name is repeated, or stands in another letter case, which some servers ignore.
    Ambiguous,
}

impl<'a> Member<'a> {
    pub fn value(self) -> Option<&'a RawValue> {
        if let Self::One(value) = self { Some(value) } else { None }
    }
}

pub fn sole_member<'a>(object: &'a RawValue, name: &str) -> Member<'a> {
    let folded = name.to_uppercase();
    let mut found = Member::Absent;
    for (own_name, value) in members(object).unwrap_or_default() {
        let own_name = text(own_name).unwrap_or_default();
        if own_name == name && matches!(found, Member::Absent) {
            found = Member::One(value);
        } else if own_name.to_uppercase() == folded {
            return Member::Ambiguous;
        }
    }
    found
}

/// Where `value` stands in the text that it was parsed from.
pub fn range_in(text: &[u8], value: &RawValue) -> Range<usize> {
    let start = value.get().as_ptr().addr() - text.as_ptr().addr();
    start..start + value.get().len()
}

/// A string's content, or a number as it was written.
pub fn text(value: &RawValue) -> Option<Cow<'_, str>> {
    match value.get().bytes().next()? {
        b'"' if !value.get().contains('\\') => value.get().get(1..value.get().len() - 1).map(Cow::Borrowed),
        b'"' => serde_json::from_str::<String>(value.get()).ok().map(Cow::Owned),
        b'-' | b'0'..=b'9' => Some(value.get().into()),
        _ => None,
    }
}

/// What is directly inside a value, as slices of its text.
pub enum Children<'a> {
    Elements(Vec<&'a RawValue>),
    Members(Vec<(&'a RawValue, &'a RawValue)>),
}

impl<'a> Children<'a> {
    pub fn new(value: &'a RawValue) -> Self {
        elements(value).map_or_else(|| Self::Members(members(value).unwrap_or_default()), Self::Elements)
    }

    pub fn get(&self, token: &str) -> Option<&'a RawValue> {
        match self {
            Self::Elements(elements) => elements.get(token.parse::<usize>().ok()?).copied(),
            Self::Members(members) => members
                .iter()
                .rfind(|(name, _)| text(name).is_some_and(|name| name == token))
                .map(|(_, value)| *value),
        }
    }
}

/// `pointer` is the tokens of a JSON pointer.
pub fn at<'a>(document: &'a RawValue, pointer: &[impl AsRef<str>]) -> Option<&'a RawValue> {
    pointer.iter().try_fold(document, |value, token| Children::new(value).get(token.as_ref()))
}
