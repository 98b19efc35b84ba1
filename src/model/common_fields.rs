//! The header names and values that entries share.
//!
//! A [`CommonField`] is kept once, for the life of the process, and an entry holds only its number. Copying one counts
//! no reference. [`Numbers`] finds a field's number, and gives one to a new field while there is room.

use std::sync::{LazyLock, OnceLock};

use bytes::Bytes;
use foldhash::HashMap;
use http::{HeaderName, HeaderValue};
use parking_lot::{RwLock, RwLockReadGuard};

/// Upstreams choose the names and the values, so only the first of them are kept.
pub const MAX_COMMON: usize = 2048;
const MAX_VALUES_OF_A_NAME: usize = 32;
pub const MAX_NAME_LENGTH: usize = 64;
const MAX_VALUE_LENGTH: usize = 1024;

static FIELDS: [OnceLock<CommonField>; MAX_COMMON] = [const { OnceLock::new() }; MAX_COMMON];
static TABLE: LazyLock<RwLock<Table>> = LazyLock::new(Default::default);

pub struct CommonField {
    pub name: HeaderName,
    /// `None` where each entry has a value of its own.
    pub value: Option<HeaderValue>,
}

#[derive(Default)]
struct Table {
    by_name: HashMap<HeaderName, KnownName>,
    length: usize,
}

struct KnownName {
    /// That of the name alone.
    number: usize,
    values: Vec<(HeaderValue, usize)>,
}

/// The table, held open for the fields of one response.
pub struct Numbers(RwLockReadGuard<'static, Table>);

pub fn get(number: usize) -> Option<&'static CommonField> {
    FIELDS.get(number)?.get()
}

impl Numbers {
    pub fn open() -> Self {
        Self(TABLE.read())
    }

    /// The number of the whole field, or else of its name. `None` if there is no room for that.
    pub fn of(&mut self, name: &HeaderName, value: &HeaderValue) -> Option<usize> {
        if let Some(number) = self.0.find(name, value) {
            return Some(number);
        }
        if self.0.length == MAX_COMMON || name.as_str().len() > MAX_NAME_LENGTH {
            return None;
        }
        RwLockReadGuard::unlocked(&mut self.0, || TABLE.write().add(name, value))
    }
}

impl Table {
    /// `None` if the name or the value is yet to be added.
    fn find(&self, name: &HeaderName, value: &HeaderValue) -> Option<usize> {
        let known = self.by_name.get(name)?;
        if let Some((_, number)) = known.values.iter().find(|(common, _)| common == value) {
            return Some(*number);
        }
        let has_room = self.length < MAX_COMMON && known.values.len() < MAX_VALUES_OF_A_NAME;
        if has_room && is_shared(name, value) { None } else { Some(known.number) }
    }

    fn add(&mut self, name: &HeaderName, value: &HeaderValue) -> Option<usize> {
        if !self.by_name.contains_key(name) && self.length < MAX_COMMON {
            let name = lasting_name(name);
            let number = self.push(CommonField { name: name.clone(), value: None })?;
            self.by_name.insert(name, KnownName { number, values: Vec::new() });
        }
        // Another thread may have added the value since it was looked for.
        if let Some(number) = self.find(name, value) {
            return Some(number);
        }
        let name = self.by_name.get_key_value(name)?.0.clone();
        let value =
            HeaderValue::from_maybe_shared(Bytes::from_static(value.as_bytes().to_vec().leak())).ok()?;
        let number = self.push(CommonField { name: name.clone(), value: Some(value.clone()) })?;
        self.by_name.get_mut(&name)?.values.push((value, number));
        Some(number)
    }

    fn push(&mut self, field: CommonField) -> Option<usize> {
        let number = self.length;
        FIELDS.get(number)?.set(field).ok()?;
        self.length += 1;
        Some(number)
    }
}

fn lasting_name(name: &HeaderName) -> HeaderName {
    // `from_static` panics on some of the punctuation that a name may have.
    let is_plain = name.as_str().bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    if is_plain { HeaderName::from_static(String::leak(name.as_str().into())) } else { name.clone() }
}

/// Whether an upstream sends few different values of this header, none of which tells of a caller.
fn is_shared(name: &HeaderName, value: &HeaderValue) -> bool {
    value.len() <= MAX_VALUE_LENGTH
        && matches!(
            name.as_str(),
            "accept-ranges"
                | "access-control-allow-headers"
                | "access-control-allow-methods"
                | "access-control-expose-headers"
                | "alt-svc"
                | "cache-control"
                | "content-encoding"
                | "content-type"
                | "referrer-policy"
                | "server"
                | "strict-transport-security"
                | "vary"
                | "x-content-type-options"
                | "x-frame-options"
                | "x-xss-protection"
        )
}
