//! Request bodies in a canonical form, in which two spellings of one request are equal.
//!
//! [`canonical`] reads a body in its [`Format`], leaves out the fields that the [`BodyRules`] do not select, and
//! writes the rest as a [`Canonical`]. White space, the order of differently named fields, JSON string escapes and the
//! multipart boundary do not reach it. Numbers and arrays do, as they were written. A body that servers could read
//! in more than one way has no canonical form, and is keyed by its bytes.

mod contents;
mod form;
mod json;
pub mod multipart;
mod selection;

use std::ops::Range;

pub use self::selection::is_secret_field;
use crate::policy::BodyRules;

/// The most fields that a [`Canonical`] lists.
const MAX_LISTED_FIELDS: usize = 24;
/// A listed name or pointer is cut to this many bytes.
const MAX_LISTED_NAME: usize = 64;

/// A kind of body that has fields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Format {
    Json,
    Form,
    Multipart { boundary: String },
}

#[derive(Debug, Default)]
pub struct Canonical {
    /// Equal for two bodies of one format exactly if their selected fields are. It is for comparing, not for sending.
    pub bytes: Vec<u8>,
    /// The first few fields, by JSON pointer or name, and where each stands in `bytes`. They explain a difference.
    pub fields: Vec<(String, Range<usize>)>,
}

impl Format {
    /// `None` for any other media type, and for one with a parameter that could change how the body is read.
    pub fn from_content_type(content_type: &str) -> Option<Self> {
        let mut parts = content_type.split(';').map(str::trim);
        let media_type = parts.next()?.to_ascii_lowercase();
        let mut boundary = None;
        for parameter in parts.filter(|parameter| !parameter.is_empty()) {
            let (name, value) = parameter.split_once('=')?;
            let value = value.trim_matches('"');
            let is_utf8 = value.eq_ignore_ascii_case("utf-8") || value.eq_ignore_ascii_case("utf8");
            match name.to_ascii_lowercase().as_str() {
                "boundary" if boundary.is_none() && !value.is_empty() => boundary = Some(value.to_owned()),
                "charset" if is_utf8 => {}
                "boundary" | "charset" => return None,
                _ if media_type == "multipart/form-data" => return None,
                _ => {}
            }
        }
        match media_type.as_str() {
            "application/x-www-form-urlencoded" => Some(Self::Form),
            "multipart/form-data" => Some(Self::Multipart { boundary: boundary? }),
            "application/json" => Some(Self::Json),
            other if other.ends_with("+json") || other.starts_with("application/x-amz-json") => {
                Some(Self::Json)
            }
            _ => None,
        }
    }
}

/// `None` if the body does not parse, or has a repeated JSON member.
///
/// `is_secret_param` names the form fields that are secret besides those of [`is_secret_field`].
pub fn canonical(
    rules: &BodyRules,
    format: &Format,
    body: &[u8],
    is_secret_param: &dyn Fn(&str) -> bool,
) -> Option<Canonical> {
    match format {
        Format::Json => json::canonical(rules, body),
        Format::Form => Some(form::canonical(rules, form::fields(body)?, is_secret_param)),
        Format::Multipart { boundary } => {
            let parts = multipart::parts(body, boundary)?;
            let fields = parts.into_iter().map(|part| form::Field { name: part.name.into(), raw: part.raw });
            Some(form::canonical(rules, fields.collect(), is_secret_param))
        }
    }
}

impl Canonical {
    /// Lists the field that was written from `start` on, if there is room.
    fn list_field(&mut self, start: usize, name: impl FnOnce() -> String) {
        if self.fields.len() < MAX_LISTED_FIELDS {
            let mut name = name();
            name.truncate(name.floor_char_boundary(MAX_LISTED_NAME));
            self.fields.push((name, start..self.bytes.len()));
        }
    }

    /// Adds bytes after their length, so that they cannot be taken for anything around them.
    fn push_sized(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(itoa::Buffer::new().format(bytes.len()).as_bytes());
        self.bytes.push(b':');
        self.bytes.extend_from_slice(bytes);
    }
}

/// Names that differ only in letter case keep their order, since some servers take them for one name.
fn sort_key(name: &str) -> String {
    name.to_lowercase()
}

#[cfg(test)]
mod tests;
