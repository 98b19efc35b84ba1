//! The canonical form of a JSON body. Each member is written after its name and each element after its index, so
//! that leaving one out does not move the others.

use std::borrow::Cow;

use serde_json::value::RawValue;

use super::selection::{Selection, is_secret_field};
use super::{Canonical, sort_key};
use crate::policy::BodyRules;
use crate::rules::json;

/// Each level reads its own text again, so this also bounds the work.
const MAX_DEPTH: usize = 64;
/// An object or array at this depth is listed as one field.
const LISTED_DEPTH: usize = 3;

pub fn canonical(rules: &BodyRules, body: &[u8]) -> Option<Canonical> {
    let document: &RawValue = serde_json::from_slice(body).ok()?;
    let mut writer = Writer::default();
    writer.write_value(document, &Selection::root(rules))?;
    Some(writer.output)
}

#[derive(Default)]
struct Writer<'a> {
    output: Canonical,
    /// The names and indexes that lead to the current value.
    path: Vec<Cow<'a, str>>,
}

impl<'a> Writer<'a> {
    /// Gives whether anything of the value is selected. If nothing is, the caller takes back what was written.
    fn write_value(&mut self, value: &'a RawValue, selection: &Selection<'_>) -> Option<bool> {
        if self.path.len() > MAX_DEPTH {
            return None;
        }
        let text = value.get();
        let mut has_content = selection.is_kept();
        match text.as_bytes().first()? {
            b'{' => {
                self.output.bytes.push(b'{');
                for (name, member) in sorted_members(value)? {
                    let selection = selection.child(&name, || is_secret_field(&name));
                    has_content |= self.write_child(name, member, &selection)?;
                }
                self.output.bytes.push(b'}');
            }
            b'[' => {
                let selection = selection.in_array();
                has_content = selection.is_kept();
                self.output.bytes.push(b'[');
                for (index, element) in json::elements(value)?.into_iter().enumerate() {
                    let index = index.to_string();
                    let selection = selection.child(&index, || false);
                    has_content |= self.write_child(index.into(), element, &selection)?;
                }
                self.output.bytes.push(b']');
            }
            b'"' => {
                self.output.bytes.push(b'"');
                self.output.push_sized(json::text(value)?.as_bytes());
                has_content = selection.keeps_scalar();
            }
            _ => {
                self.output.bytes.push(b'=');
                self.output.push_sized(text.as_bytes());
                has_content = selection.keeps_scalar();
            }
        }
        Some(has_content)
    }

    fn write_child(
        &mut self,
        name: Cow<'a, str>,
        value: &'a RawValue,
        selection: &Selection<'_>,
    ) -> Option<bool> {
        let start = self.output.bytes.len();
        self.output.push_sized(name.as_bytes());
        self.path.push(name);
        let is_selected = self.write_value(value, selection)?;
        let depth = self.path.len();
        if !is_selected {
            self.output.bytes.truncate(start);
        } else if depth == LISTED_DEPTH || (depth < LISTED_DEPTH && !is_container(value)) {
            self.output.list_field(start, || pointer(&self.path));
        }
        self.path.pop();
        Some(is_selected)
    }
}

fn is_container(value: &RawValue) -> bool {
    value.get().starts_with(['{', '['])
}

/// `None` if a name is repeated, in any spelling.
fn sorted_members(object: &RawValue) -> Option<Vec<(Cow<'_, str>, &RawValue)>> {
    let mut members = Vec::new();
    for (name, value) in json::members(object)? {
        members.push((json::text(name)?, value));
    }
    let mut names: Vec<&str> = members.iter().map(|(name, _)| &**name).collect();
    names.sort_unstable();
    names.dedup();
    if names.len() < members.len() {
        return None;
    }
    members.sort_by_cached_key(|(name, _)| sort_key(name));
    Some(members)
}

fn pointer(path: &[Cow<'_, str>]) -> String {
    path.iter().map(|token| format!("/{}", token.replace('~', "~0").replace('/', "~1"))).collect()
}
