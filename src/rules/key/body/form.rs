//! The canonical form of a list of named [`Field`]s, which come from a URL-encoded form or a multipart one.

use std::borrow::Cow;

use super::selection::{Selection, is_secret_field};
use super::{Canonical, sort_key};
use crate::policy::BodyRules;
use crate::rules::key::query;

pub struct Field<'a> {
    pub name: Cow<'a, str>,
    /// The name and the value, as they were sent.
    pub raw: &'a [u8],
}

/// `None` for a body that a server might split otherwise: one with a semicolon, or JSON under curl's default type.
pub fn fields(body: &[u8]) -> Option<Vec<Field<'_>>> {
    let form = str::from_utf8(body).ok()?;
    if form.contains(';') || form.trim_start().starts_with(['{', '[', '<']) {
        return None;
    }
    Some(query::pairs(form).map(|pair| Field { name: query::name(pair), raw: pair.as_bytes() }).collect())
}

/// Fields of one name keep their order.
pub fn canonical(
    rules: &BodyRules,
    mut fields: Vec<Field<'_>>,
    is_secret_param: &dyn Fn(&str) -> bool,
) -> Canonical {
    let root = Selection::root(rules);
    fields.retain(|Field { name, .. }| {
        root.child(name, || is_secret_field(name) || is_secret_param(name)).is_kept()
    });
    fields.sort_by_cached_key(|field| sort_key(&field.name));
    let mut output = Canonical::default();
    for field in fields {
        let start = output.bytes.len();
        output.push_sized(field.raw);
        output.list_field(start, || field.name.into_owned());
    }
    output
}
