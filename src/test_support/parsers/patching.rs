//! A patch of a list's text must mean what the same change to its tree does.

use std::sync::{Arc, LazyLock};

use http::{HeaderMap, Method, StatusCode};
use serde_json::{Value, json};

use super::choices::Choices;
use crate::policy::Upstream;
use crate::rules::lists::collections;

pub fn patching(choices: &mut Choices<'_>) {
    static UPSTREAMS: LazyLock<[Arc<Upstream>; 2]> = LazyLock::new(|| {
        let keys = "[[upstreams.api.collections]]\npath = '/l'\nitem = '/l/{id}'\nitems = '/data'";
        [false, true].map(|merge| super::upstream(&format!("{keys}\nmerge = {merge}")))
    });
    let merges = choices.flip();
    let removes = choices.flip();
    let is_keyed = choices.flip();
    let id = choices.below(4);
    let mut items: Vec<_> = [0, 1, 2, 3]
        .map(|id| choices.flip().then(|| (id, item(choices, id))))
        .into_iter()
        .flatten()
        .collect();
    let new = item(choices, id);
    let aside = value(choices, 2);
    let document = |items: &[(usize, Value)]| {
        let list: Value = match is_keyed {
            true => items.iter().map(|(id, item)| (id.to_string(), item.clone())).collect(),
            false => items.iter().map(|(_, item)| item.clone()).collect(),
        };
        json!({ "aside": aside, "data": list, "z": [] })
    };
    let text = spell(choices, &document(&items));
    let reply = spell(choices, &new);

    let upstream = &UPSTREAMS[usize::from(merges)];
    let (method, target) =
        if removes { (Method::DELETE, format!("/l/{id}")) } else { (Method::POST, "/l".into()) };
    let change = collections::changes(upstream, &method, &target).remove(0);
    let written = change.written(StatusCode::OK, reply.as_bytes()).expect("a reply that holds an item");
    let patch = |text: Vec<u8>| {
        collections::patch(change.collection, &upstream.policy, &HeaderMap::new(), &text.into(), &written)
            .ok()
    };

    let listed = items.iter().position(|(own, _)| *own == id);
    match (listed, new) {
        (Some(at), _) if removes => drop(items.remove(at)),
        (Some(at), Value::Object(fields)) if merges => {
            fields.into_iter().for_each(|(name, value)| items[at].1[name] = value);
        }
        (Some(at), new) => items[at].1 = new,
        (None, new) => items.push((id, new)),
    }
    // As text, so that the order of members counts.
    let expected = (listed.is_some() || !removes).then(|| document(&items).to_string());
    let tree = |text: Vec<u8>| serde_json::from_slice::<Value>(&text).expect("patched JSON").to_string();
    assert_eq!(patch(text.clone().into()).map(tree), expected, "{method} {reply} in {text}");

    let mut damaged = text.into_bytes();
    let at = choices.number() as usize % damaged.len();
    damaged.splice(at..=at, choices.bytes(3, &[",", "\"", "\\", "{", "}", "[", "]", "\"id\":1,", "1e999"]));
    if let Some(patched) = patch(damaged) {
        let patched = patched.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(&patched);
        serde_json::from_slice::<serde::de::IgnoredAny>(patched).expect("patched JSON");
    }
}

fn item(choices: &mut Choices<'_>, id: usize) -> Value {
    let mut fields = choices.several(2, |choices| (choices.pick(&["a", "b", "\"}"]), value(choices, 1)));
    let id = if choices.flip() { json!(id) } else { json!(id.to_string()) };
    fields.insert(choices.below(fields.len() + 1), ("id", id));
    fields.into_iter().collect()
}

fn value(choices: &mut Choices<'_>, depth: usize) -> Value {
    match choices.below(if depth == 0 { 3 } else { 5 }) {
        0 => Value::Null,
        1 => choices.number().into(),
        2 => choices.text(2, &["\"", "\\", "],", "}", "é"]).into(),
        3 => choices.several(2, |choices| value(choices, depth - 1)).into(),
        _ => choices.several(2, |it| (it.pick(&["id", "data"]), value(it, depth - 1))).into_iter().collect(),
    }
}

/// With any spacing, and some needless escapes.
fn spell(choices: &mut Choices<'_>, value: &Value) -> String {
    let space = choices.pick(&["", " ", "\r\n\t"]);
    let text = match value {
        Value::Array(items) => {
            format!(
                "[{}{space}]",
                items.iter().map(|item| spell(choices, item)).collect::<Vec<_>>().join(",")
            )
        }
        Value::Object(fields) => {
            let field = |(name, value): (&String, _)| {
                let name = if name == "id" && choices.flip() {
                    r#""\u0069d""#.into()
                } else {
                    json!(name).to_string()
                };
                format!("{space}{name}:{}", spell(choices, value))
            };
            format!("{{{}{space}}}", fields.iter().map(field).collect::<Vec<_>>().join(","))
        }
        plain => plain.to_string(),
    };
    format!("{space}{text}{space}")
}
