use std::collections::HashMap;

use super::*;
use crate::policy::Pointer;

fn rules(ignore: &[&str], only: &[&str]) -> BodyRules {
    let pointers = |texts: &[&str]| -> Vec<Pointer> {
        texts.iter().map(|text| Pointer(text.split('/').skip(1).map(String::from).collect())).collect()
    };
    BodyRules { sort: true, ignore: pointers(ignore), only: (!only.is_empty()).then(|| pointers(only)) }
}

fn bytes(rules: &BodyRules, format: &Format, body: &str) -> Option<Vec<u8>> {
    canonical(rules, format, body.as_bytes(), &|name| name == "sig").map(|canonical| canonical.bytes)
}

#[track_caller]
fn same(rules: &BodyRules, format: &Format, a: &str, b: &str) -> bool {
    bytes(rules, format, a).unwrap() == bytes(rules, format, b).unwrap()
}

#[test]
fn json_fields_are_selected_by_pointer() {
    let none: &[&str] = &[];
    for (ignore, only, a, b, expected) in [
        (none, none, r#"{"a":1,"b":{"c":2,"d":3}}"#, r#" { "b": {"d":3, "c":2}, "a": 1 }"#, true),
        (none, none, r#"{"a":1,"A":2}"#, r#"{"A":2,"a":1}"#, false),
        (&["/m/*/id"], none, r#"{"m":[{"id":1,"t":2}]}"#, r#"{"m":[{"t":2}]}"#, true),
        (&["/m/*/id"], none, r#"{"m":[{"id":1}]}"#, r#"{"m":[]}"#, false),
        (&["/id"], none, r#"{"m":{"id":1}}"#, r#"{"m":{"id":2}}"#, false),
        (&["/0"], none, "[1,2]", "[3,2]", true),
        (&["/1"], none, "[1,2,3]", "[1,3]", false),
        (none, &["/a/b"], r#"{"a":{"b":1,"c":2},"d":3}"#, r#"{"a":{"b":1}}"#, true),
        (none, &["/a/b"], r#"{"a":{"b":[1]}}"#, r#"{"a":{"b":[2]}}"#, false),
        (none, &["/a/b"], r#"{"a":[{"b":1}]}"#, r#"{"a":[{"b":2}]}"#, false),
        (none, &["/q"], r#"[{"q":1}]"#, r#"[{"q":2}]"#, false),
        (none, &["/0/q"], r#"[{"q":1,"t":1}]"#, r#"[{"q":1,"t":2}]"#, true),
        (none, &["/a/b"], r#"{"a":1}"#, r#"{"a":2}"#, false),
        (&["/a/t"], &["/a"], r#"{"a":{"t":1,"u":1}}"#, r#"{"a":{"t":2,"u":1}}"#, true),
        (&["/a"], none, r#"{"a":{"x":[{"API-Key":1}]}}"#, r#"{"a":{"x":[{"API-Key":2}]}}"#, false),
        (&["/a"], none, r#"{"a":{"token":1,"t":1}}"#, r#"{"a":{"token":1,"t":2}}"#, true),
        (&["/*/token"], none, r#"{"a":{"token":1}}"#, r#"{"a":{"token":2}}"#, false),
        (&["/a/token"], none, r#"{"a":{"token":1}}"#, r#"{"a":{"token":2}}"#, true),
        (&["/token/*"], none, r#"{"token":{"v":1}}"#, r#"{"token":{"v":2}}"#, false),
        (none, &["/q"], r#"{"q":1,"db_password":{"v":1}}"#, r#"{"q":1,"db_password":{"v":2}}"#, false),
        (none, &["/q"], r#"{"q":1,"page_token":1}"#, r#"{"q":1,"page_token":2}"#, true),
    ] {
        assert_eq!(same(&rules(ignore, only), &Format::Json, a, b), expected, "{ignore:?} {only:?} {a} {b}");
    }
}

#[test]
fn what_servers_read_differently_has_no_canonical_form() {
    let deep = format!("{}{}", "[".repeat(100), "]".repeat(100));
    for body in [r#"{"a":1,"a":2}"#, r#"{"x":{"a":1,"\u0061":2}}"#, r#"["\ud800"]"#, "{} {}", "", &deep] {
        assert_eq!(bytes(&rules(&["/x"], &[]), &Format::Json, body), None, "{body}");
    }
    for body in ["a=1;b=2", r#"{"a":"&b"}"#] {
        assert_eq!(bytes(&rules(&[], &[]), &Format::Form, body), None, "{body}");
    }
    assert_eq!(Format::from_content_type("application/json; charset=utf-16"), None);
}

#[test]
fn form_fields_of_one_name_keep_their_order() {
    let only_q = rules(&[], &["/q"]);
    assert!(same(&rules(&["/t"], &[]), &Format::Form, "a=1&b=2&t=1", "b=2&%74=2&a=1"));
    assert!(!same(&rules(&[], &[]), &Format::Form, "a=1&%61=2", "%61=2&a=1"));
    assert!(same(&only_q, &Format::Form, "q=1&x=1", "q=1&x=2"));
    assert!(!same(&only_q, &Format::Form, "q=1&user%5Bpassword%5D=1", "q=1&user%5Bpassword%5D=2"));
    assert!(!same(&only_q, &Format::Form, "q=1&sig=1", "q=1&sig=2"));
}

#[test]
fn a_multipart_boundary_does_not_count() {
    let form = |boundary: &str, fields: &[(&str, &str)]| {
        let part = |(name, value): &(&str, &str)| {
            format!("--{boundary}\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
        };
        let body = format!("{}--{boundary}--\r\n", fields.iter().map(part).collect::<String>());
        let format = Format::from_content_type(&format!("multipart/form-data; boundary=\"{boundary}\""));
        bytes(&rules(&["/t"], &[]), &format.unwrap(), &body)
    };
    let first = form("one", &[("a", "1"), ("b", ""), ("t", "1")]).unwrap();
    assert_eq!(form("two", &[("b", ""), ("a", "1")]).unwrap(), first);
    assert_ne!(form("two", &[("b", "1"), ("a", "")]).unwrap(), first);
    assert_eq!(form("one", &[("t", "x\n--one\nhidden")]), None);
}

/// Spellings of scalars. Those in one group mean the same, and no two groups do to every server.
const SCALARS: &[&[&str]] = &[
    &["1"],
    &["1.0"],
    &["1e0"],
    &["0"],
    &["-0"],
    &["9007199254740992"],
    &["9007199254740993"],
    &["123456789012345678901234567890"],
    &["123456789012345678901234567891"],
    &["1e999"],
    &["null"],
    &[r#""null""#],
    &[r#""1""#, r#""\u0031""#],
    &[r#""\\u0031""#],
    &[r#""""#],
    &[r#"" ""#],
    &[r#""é""#, r#""\u00e9""#],
    &[r#""e\u0301""#],
    &[r#""\ud800""#],
    &[r#""\ud801""#],
    &[r#""\ufffd""#],
    &[r#""1:a=1:1""#],
    &[r#""\",\"a\":\"""#],
];
const NAMES: &[&[&str]] = &[&[r#""a""#, r#""\u0061""#], &[r#""b""#], &[r#""0""#], &[r#""""#], &[r#""1:a""#]];

/// A random JSON text, and a description that is equal exactly for texts of one meaning.
fn generate(random: &mut fastrand::Rng, depth: usize) -> (String, String) {
    let pick = |random: &mut fastrand::Rng, groups: &[&[&str]]| {
        let group = random.usize(..groups.len());
        let space = ["", " ", "\r\n"][random.usize(..3)];
        (format!("{space}{}", random.choice(groups[group]).unwrap()), group)
    };
    let kind = if depth == 0 { 0 } else { random.usize(..3) };
    if kind == 0 {
        let (text, group) = pick(random, SCALARS);
        return (text, group.to_string());
    }
    let mut texts = Vec::new();
    let mut meanings = Vec::new();
    for index in 0..random.usize(..4) {
        let (text, meaning) = generate(random, depth - 1);
        let (name, group) = pick(random, NAMES);
        texts.push(if kind == 1 { text } else { format!("{name}:{text}") });
        meanings.push((if kind == 1 { index } else { group }, meaning));
    }
    // The sort is stable, so repeated members keep their order.
    meanings.sort_by_key(|(name, _)| *name);
    let text = texts.join(",");
    (if kind == 1 { format!("[{text}]") } else { format!("{{{text}}}") }, format!("{kind}{meanings:?}"))
}

#[test]
fn json_bodies_are_equal_exactly_if_they_mean_the_same() {
    let mut random = fastrand::Rng::with_seed(20);
    let mut by_bytes = HashMap::new();
    let mut by_meaning = HashMap::new();
    let mut respelled = 0;
    for _ in 0..30_000 {
        let (text, meaning) = generate(&mut random, 2);
        let Some(bytes) = bytes(&rules(&[], &[]), &Format::Json, &text) else { continue };
        let (first_text, first_meaning) =
            by_bytes.entry(bytes.clone()).or_insert((text.clone(), meaning.clone()));
        assert_eq!(*first_meaning, meaning, "{first_text} and {text} share a key");
        assert_eq!(*by_meaning.entry(meaning).or_insert(bytes.clone()), bytes, "{text}");
        respelled += usize::from(*first_text != text);
    }
    assert!(by_bytes.len() > 3000 && respelled > 3000, "{} {respelled}", by_bytes.len());
}
