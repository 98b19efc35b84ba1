//! The `graphql` preset.

use serde_json::json as value;

use super::{is_cached, is_never_cached, json, post};
use crate::support::*;

const BOTH: &str = "query Read { a } mutation Write { b }";

fn server() -> Rig {
    let rig = Rig::with("preset = 'graphql'");
    rig.origin.reply(json(r#"{"data":{}}"#).cc("no-store"));
    rig
}

fn operation(rig: &Rig, query: &str, name: Option<&str>) -> Request {
    post(rig, "/graphql", &value!({ "query": query, "operationName": name }).to_string())
}

#[test]
fn queries_are_cached_whatever_words_they_hold() {
    let rig = server();
    is_cached(&rig, operation(&rig, "# mutation\n{ mutation(text: \"mutation {\") }", None));
    is_cached(&rig, operation(&rig, BOTH, Some("Read")));
    is_cached(&rig, rig.get("/graphql?query=%7Ba%7D"));
}

#[test]
fn body_rules_never_make_two_persisted_queries_one() {
    for rule in ["body_ignore = ['/extensions']", "body_only = ['/query', '/variables']"] {
        let rig = Rig::with(&format!("preset = 'graphql'\n{rule}"));
        rig.origin.reply(json(r#"{"data":{}}"#));
        for query in ["{ a }", "{ b }"] {
            let digest = ring::digest::digest(&ring::digest::SHA256, query.as_bytes());
            let hash = blake3::Hash::from_slice(digest.as_ref()).unwrap().to_string();
            let call = value!({ "extensions": { "persistedQuery": { "version": 1, "sha256Hash": hash } } });
            is_cached(&rig, operation(&rig, query, None));
            is_cached(&rig, post(&rig, "/graphql", &call.to_string()));
        }
    }
}

#[test]
fn all_else_is_a_write() {
    let rig = server();
    for (query, name) in [
        ("# query\nmutation { b }", None),
        ("subscription { c }", None),
        (BOTH, Some("Write")),
        (BOTH, None),
        ("{ unclosed", None),
    ] {
        is_never_cached(&rig, operation(&rig, query, name));
    }
    is_never_cached(&rig, rig.get("/graphql?query=mutation%7Bb%7D"));
    is_never_cached(&rig, post(&rig, "/graphql", r#"[{"query":"{a}"},{"query":"mutation{b}"}]"#));
}

#[test]
fn a_mutation_purges_the_queries_and_errors_are_not_stored() {
    let rig = server();
    is_cached(&rig, operation(&rig, BOTH, Some("Read")));
    operation(&rig, BOTH, Some("Write")).send();
    rig.origin.reply(json(r#"{"data":null,"errors":[{"message":"no"}]}"#));
    is_never_cached(&rig, operation(&rig, BOTH, Some("Read")));
}

#[test]
fn an_endpoint_that_is_given_as_the_url_gains_no_slash() {
    let rig = Rig::from_toml("[upstreams.api]\nurl = '{origin}/graphql'\npreset = 'graphql'");
    rig.origin.reply(json(r#"{"data":{}}"#));
    is_cached(&rig, post(&rig, "/", r#"{"query":"{ a }"}"#));
    assert_eq!(rig.origin.last().target, "/graphql");
}

const NOT_FOUND: &str = r#"{"errors":[{"message":"PersistedQueryNotFound"}]}"#;

/// The `extensions` that name `document` by its hash.
fn hash_of(document: &str) -> serde_json::Value {
    let digest = ring::digest::digest(&ring::digest::SHA256, document.as_bytes());
    let hex: String = digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
    value!({ "persistedQuery": { "version": 1, "sha256Hash": hex } })
}

fn persisted(rig: &Rig, document: &str, text: Option<&str>) -> Request {
    post(rig, "/graphql", &value!({ "query": text, "extensions": hash_of(document) }).to_string())
}

fn persisted_by_get(rig: &Rig, document: &str) -> Request {
    let extensions: String =
        form_urlencoded::byte_serialize(hash_of(document).to_string().as_bytes()).collect();
    rig.get(&format!("/graphql?extensions={extensions}"))
}

#[test]
fn a_persisted_query_is_a_read_by_get_or_once_its_text_has_been_seen() {
    let rig = server();
    is_never_cached(&rig, persisted(&rig, "{ a }", None));
    is_cached(&rig, persisted_by_get(&rig, "{ a }"));
    is_cached(&rig, persisted(&rig, "{ a }", Some("{ a }")));
    is_cached(&rig, persisted(&rig, "{ a }", None));
    is_never_cached(&rig, persisted(&rig, "mutation { b }", Some("{ a }")));
    is_never_cached(&rig, persisted(&rig, "mutation { b }", None));
    persisted_by_get(&rig, "{ a }").send().forwarded();
}

#[test]
fn an_unknown_hash_reaches_the_client_and_purges_nothing() {
    let rig = server();
    is_cached(&rig, persisted_by_get(&rig, "{ a }"));
    rig.origin.reply(json(NOT_FOUND));
    persisted(&rig, "{ b }", None).send().is(200, NOT_FOUND);
    persisted_by_get(&rig, "{ a }").send().hit();
    rig.advance(130);
    persisted_by_get(&rig, "{ a }").send().is(200, NOT_FOUND).not_stored();
}

#[test]
fn an_explorers_page_is_not_stored_and_purges_nothing() {
    let rig = server();
    is_cached(&rig, operation(&rig, "{ a }", None));
    rig.origin.reply(fresh("<p>").header("Content-Type", "text/html"));
    is_never_cached(&rig, rig.get("/graphql?query=%7Bb%7D"));
    is_never_cached(&rig, rig.get("/graphql"));
    operation(&rig, "{ a }", None).send().hit();
}
