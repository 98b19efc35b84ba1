use serde_json::json;

use super::{NoDocuments, classify};
use crate::rules::request_kind::CallKind;

fn is_query(query_string: Option<&str>, content_type: Option<&[u8]>, body: &[u8]) -> bool {
    classify(query_string.unwrap_or_default(), content_type, body, &NoDocuments) == CallKind::Read
}

const JSON: &str = "application/json; charset=UTF-8";
const FORM: &str = "application/x-www-form-urlencoded";

fn post(query_string: &str, content_type: &str, body: &str) -> bool {
    is_query(Some(query_string), Some(content_type.as_bytes()), body.as_bytes())
}

#[test]
fn the_selected_operation_decides() {
    let both = "query A { a } mutation B { b }";
    for (document, name, expected) in [
        ("{ a }", None, true),
        ("\u{feff}# mutation\nquery mutation { mutation(a: \"} mutation {\") }", None, true),
        ("fragment F on T { a } query { ...F }", Some(""), true),
        (both, Some("A"), true),
        (both, Some("B"), false),
        (both, Some("C"), false),
        (both, None, false),
        ("query A { a } mutation A { b }", Some("A"), false),
        ("# query\nmutation { a }", None, false),
        ("# query\rmutation { a }", None, false),
        ("{ a } #\rmutation { a }", None, false),
        (",mutation{a}", None, false),
        ("subscription { a }", None, false),
        ("fragment F on T { a }", None, false),
        ("type T { a: Int } { a }", None, false),
        (
            r#""a" query A("""b""" $b: S = "c" "d" $d: S) { ...F } "e" fragment F on T { a(b: "") }"#,
            None,
            true,
        ),
        (r#""query" mutation { a }"#, None, false),
        ("{ a", None, false),
        ("", None, false),
    ] {
        let body = json!({ "query": document, "operationName": name, "variables": { "query": 1 } });
        assert_eq!(post("", JSON, &body.to_string()), expected, "{document} {name:?}");
    }
}

#[test]
fn every_transport_is_read() {
    assert!(is_query(Some("query=%7Ba%7D&api_key=1"), None, b""));
    assert!(!is_query(Some("query=mutation%7Ba%7D"), None, b""));
    assert!(post("operationName=A", "application/graphql", "query A { a } mutation B { b }"));
    assert!(!post("operationName=B", "application/graphql", "query A { a } mutation B { b }"));
    assert!(post("", JSON, r#"{"id":"1","query":"{a}","onError":"NULL","extensions":{"a":1}}"#));
    assert!(post("", FORM, "query=query+%7Ba%7D"));
    assert!(post("", FORM, r#"{"query":"{a}"}"#));
    assert!(post("", JSON, r#"[{"query":"{a}"},{"query":"{b}"}]"#));
    assert!(!post("", JSON, r#"[{"query":"{a}"},{"query":"mutation{b}"}]"#));
}

#[test]
fn what_can_be_read_in_two_ways_is_no_query() {
    for (query_string, content_type, body) in [
        ("", JSON, r#"{"query":"mutation{a}","query":"{a}"}"#),
        ("", JSON, r#"{"query":"{a}","Query":"mutation{a}"}"#),
        ("", JSON, r#"{"query":"{a}","documentId":"1"}"#),
        ("", JSON, r#"{"extensions":{"persistedQuery":{"sha256Hash":"1"}}}"#),
        ("", JSON, r#"{"query":"{a}","extensions":{"persistedQuery":{"sha256Hash":"1"}}}"#),
        ("", JSON, "[]"),
        ("", "application/json; charset=utf-7", r#"{"query":"{a}"}"#),
        ("", "multipart/form-data; boundary=a", r#"{"query":"{a}"}"#),
        ("query=%7Ba%7D", JSON, r#"{"query":"{a}"}"#),
        ("operationName=B", JSON, r#"{"query":"query A{a} mutation B{b}","operationName":"A"}"#),
        ("query=%7Ba%7D&query=%7Ba%7D", JSON, ""),
        ("query=%7Ba%7D&a=1;query=mutation%7Ba%7D", JSON, ""),
        ("query=%7Ba%7D&query[]=a", JSON, ""),
        ("", FORM, r#"{"query":"{a}","variables":{"a":"&query=mutation{a}&"}}"#),
        ("", FORM, r#"{"query":"mutation{a}","a":"&query={a}&"}"#),
    ] {
        assert!(!post(query_string, content_type, body), "{query_string} {body}");
    }
}

#[test]
fn a_document_past_the_limits_is_no_query() {
    let nested = |open: &str, close: &str| format!("{}1{}", open.repeat(30_000), close.repeat(30_000));
    for document in [
        nested("{a", "}"),
        format!("{{a(b:{})}}", nested("[", "]")),
        format!("{{a(b:{})}}", nested("{c:", "}")),
        format!("query($a:{}){{a}}", nested("[", "]")),
        format!("{{{}}}", "a ".repeat(200_000)),
    ] {
        assert!(!post("", "application/graphql", &document));
    }
}
