//! Changing one item in the text of a JSON list, and no other byte.

use std::borrow::Cow;
use std::ops::Range;

use serde_json::value::RawValue;

use crate::model::Unpatched;
use crate::policy::Collection;
use crate::rules::json;

pub enum Edit<'a> {
    /// `known_as` is the id in the write's URL, which a rename makes another than the item's own.
    Put {
        id: &'a str,
        known_as: Option<&'a str>,
        item: &'a RawValue,
        may_add: bool,
    },
    Remove {
        id: &'a str,
    },
}

/// An array or an object, as stretches of a text.
struct Container<'a> {
    text: &'a [u8],
    whole: &'a RawValue,
    /// An object's have names.
    children: Vec<(Option<&'a RawValue>, &'a RawValue)>,
}

type Splice = (Range<usize>, Vec<u8>);

/// `document` is `text`, parsed.
pub fn apply(
    collection: &Collection,
    text: &[u8],
    document: &RawValue,
    edit: &Edit<'_>,
) -> Result<Vec<u8>, Unpatched> {
    let list = json::at(document, &collection.items.0).and_then(|list| Container::new(text, list));
    let list = list.ok_or(Unpatched::List)?;
    let ids = list
        .children
        .iter()
        .map(|(name, item)| name.or_else(|| json::at(item, &collection.id.0)).and_then(json::text));
    let ids: Vec<Cow<'_, str>> = ids.collect::<Option<_>>().ok_or(Unpatched::List)?;
    // An object whose members are not items is an envelope, and `items` is missing.
    if list.is_object() && list.children.iter().any(|(_, item)| !item.get().starts_with('{')) {
        return Err(Unpatched::List);
    }
    let find = |wanted: &[&str]| {
        let mut found = ids.iter().enumerate().filter(|(_, id)| wanted.contains(&&***id));
        match (found.next(), found.next()) {
            (first, None) => Ok(first),
            _ => Err(Unpatched::List),
        }
    };
    let splices = match *edit {
        Edit::Remove { id } => {
            vec![list.remove(find(&[id])?.ok_or(Unpatched::NotListed)?.0).ok_or(Unpatched::List)?]
        }
        Edit::Put { id, known_as, item, may_add } => match find(&[id, known_as.unwrap_or(id)])? {
            Some((_, name)) if list.is_object() && name != id => return Err(Unpatched::List),
            Some((at, _)) => {
                let (_, old) = list.children.get(at).ok_or(Unpatched::List)?;
                if collection.merge {
                    merge(text, old, item).ok_or(Unpatched::List)?
                } else {
                    vec![(span(text, old), item.get().into())]
                }
            }
            None if !may_add => return Err(Unpatched::NotListed),
            None if list.is_object() => {
                vec![list.append([format!("{}:{}", serde_json::Value::from(id), item.get())])]
            }
            None => vec![list.append([item.get().into()])],
        },
    };
    spliced(text, splices).ok_or(Unpatched::List)
}

/// The old fields keep their places, and new ones go last.
fn merge(text: &[u8], old: &RawValue, new: &RawValue) -> Option<Vec<Splice>> {
    let old = Container::new(text, old).filter(Container::is_object)?;
    let mut splices = Vec::new();
    let mut added = Vec::new();
    for (name, value) in json::members(new)? {
        match old.children.iter().rfind(|(known, _)| known.and_then(json::text) == json::text(name)) {
            Some((_, known)) => splices.push((span(text, known), value.get().into())),
            None => added.push(format!("{}:{}", name.get(), value.get())),
        }
    }
    splices.sort_by_key(|(range, _)| range.start);
    splices.push(old.append(added));
    Some(splices)
}

fn span(text: &[u8], part: &RawValue) -> Range<usize> {
    let start = part.get().as_ptr().addr() - text.as_ptr().addr();
    start..start + part.get().len()
}

/// `None` if two splices overlap.
fn spliced(text: &[u8], splices: Vec<Splice>) -> Option<Vec<u8>> {
    let added: usize = splices.iter().map(|(_, replacement)| replacement.len()).sum();
    let removed: usize = splices.iter().map(|(range, _)| range.len()).sum();
    // With the exact size, a large list is neither moved as it grows nor copied when it is stored.
    let mut result = Vec::with_capacity((text.len() + added).saturating_sub(removed));
    let mut copied = 0;
    for (range, replacement) in splices {
        result.extend_from_slice(text.get(copied..range.start)?);
        result.extend(replacement);
        copied = range.end;
    }
    result.extend_from_slice(text.get(copied..)?);
    Some(result)
}

impl<'a> Container<'a> {
    fn new(text: &'a [u8], whole: &'a RawValue) -> Option<Self> {
        let children = match json::elements(whole) {
            Some(elements) => elements.into_iter().map(|element| (None, element)).collect(),
            None => json::members(whole)?.into_iter().map(|(name, value)| (Some(name), value)).collect(),
        };
        Some(Self { text, whole, children })
    }

    fn is_object(&self) -> bool {
        self.whole.get().starts_with('{')
    }

    /// A child, with its name.
    fn child(&self, at: usize) -> Option<Range<usize>> {
        let (name, value) = self.children.get(at)?;
        Some(span(self.text, name.unwrap_or(value)).start..span(self.text, value).end)
    }

    fn remove(&self, at: usize) -> Option<Splice> {
        let own = self.child(at)?;
        let range = match (at.checked_sub(1).and_then(|before| self.child(before)), self.child(at + 1)) {
            (_, Some(next)) => own.start..next.start,
            (Some(previous), None) => previous.end..own.end,
            (None, None) => own,
        };
        Some((range, Vec::new()))
    }

    /// New children are set apart as the first two are.
    fn append(&self, new: impl IntoIterator<Item = String>) -> Splice {
        let between = self
            .child(0)
            .zip(self.child(1))
            .and_then(|(first, second)| self.text.get(first.end..second.start));
        let last = self.children.len().checked_sub(1).and_then(|last| self.child(last));
        let mut added = Vec::new();
        for child in new {
            if last.is_some() || !added.is_empty() {
                added.extend_from_slice(between.unwrap_or(b","));
            }
            added.extend(child.bytes());
        }
        let at = last.map_or(span(self.text, self.whole).start + 1, |last| last.end);
        (at..at, added)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    /// `write` is an item to put, or the id of one to remove.
    fn patched(keys: &str, list: &str, write: &str) -> Result<String, Unpatched> {
        let config = format!(
            "[upstreams.a]\nurl = 'http://a'\n[[upstreams.a.collections]]\npath = '/l'\nitem = '/l/{{id}}'\n{keys}"
        );
        let collection = Config::from_toml(&config).unwrap().upstreams[0].collections[0].clone();
        let item = json::parse(write.as_bytes()).unwrap();
        let id = json::text(json::at(item, &collection.id.0).unwrap_or(item)).unwrap();
        let edit = match write.starts_with('{') {
            true => Edit::Put { id: &id, known_as: None, item, may_add: true },
            false => Edit::Remove { id: &id },
        };
        let text = list.as_bytes();
        apply(&collection, text, json::parse(text).unwrap(), &edit)
            .map(|text| String::from_utf8(text).unwrap())
    }

    #[test]
    fn only_the_item_changes() {
        let list = r#"[ {"z":1e400,"id":90071992547409931} ,  {"id":"\u0061"} ]"#;
        for (write, expected) in [
            (r#"{"id":"a","n":1}"#, r#"[ {"z":1e400,"id":90071992547409931} ,  {"id":"a","n":1} ]"#),
            (
                r#"{"id":90071992547409932}"#,
                r#"[ {"z":1e400,"id":90071992547409931} ,  {"id":"\u0061"} ,  {"id":90071992547409932} ]"#,
            ),
            ("90071992547409931", r#"[ {"id":"\u0061"} ]"#),
            (r#""a""#, r#"[ {"z":1e400,"id":90071992547409931} ]"#),
        ] {
            assert_eq!(patched("", list, write).as_deref(), Ok(expected));
        }
        assert_eq!(patched("", "[ ]", r#"{"id":1}"#).as_deref(), Ok(r#"[{"id":1} ]"#));
    }

    #[test]
    fn an_object_is_keyed_by_id() {
        let keys = "items = '/m'";
        let list = r#"{"n":2,"m":{"1":{"a":1}, "2":{}}}"#;
        assert_eq!(patched(keys, list, "1").as_deref(), Ok(r#"{"n":2,"m":{"2":{}}}"#));
        assert_eq!(
            patched(keys, list, r#"{"id":3}"#).as_deref(),
            Ok(r#"{"n":2,"m":{"1":{"a":1}, "2":{}, "3":{"id":3}}}"#)
        );
        assert_eq!(patched("", list, r#"{"id":3}"#), Err(Unpatched::List));
    }

    #[test]
    fn a_merge_keeps_what_the_write_leaves_out() {
        let merged = patched("merge = true", r#"[{"b":1.10,"a":1,"id":1}]"#, r#"{"id":1,"c":3,"a":null}"#);
        assert_eq!(merged.as_deref(), Ok(r#"[{"b":1.10,"a":null,"id":1,"c":3}]"#));
    }

    #[test]
    fn what_is_uncertain_is_left_alone() {
        assert_eq!(patched("", r#"[{"id":1},{"id":"1"}]"#, "1"), Err(Unpatched::List));
        assert_eq!(patched("", r#"[{"name":1}]"#, r#"{"id":1}"#), Err(Unpatched::List));
        assert_eq!(patched("", r#"[{"id":1}]"#, "2"), Err(Unpatched::NotListed));
    }
}
