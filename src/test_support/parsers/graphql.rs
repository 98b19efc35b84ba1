//! Properties of the GraphQL query detection.

use serde_json::json;

use super::choices::Choices;
use crate::rules::graphql::{NoDocuments, classify};
use crate::rules::request_kind::CallKind;

fn is_query(query_string: Option<&str>, content_type: Option<&[u8]>, body: &[u8]) -> bool {
    classify(query_string.unwrap_or_default(), content_type, body, &NoDocuments) == CallKind::Read
}

const SELECTIONS: &[&str] = &[
    "{ a }",
    "{ mutation }",
    r#"{ a(b: "} mutation M { \" #") }"#,
    "{ a(b: \"\"\" } \\\"\"\" mutation { \"\"\") { ...F } }",
    "($v: [Int!] = [1]) @d { a(b: { c: $v }) # } mutation {\n }",
];

pub fn graphql(choices: &mut Choices<'_>) {
    let operations = choices.several(3, |choices| {
        (choices.pick(&["query", "query", "mutation", "subscription"]), choices.pick(&["A", "B", "query"]))
    });
    let mut document = String::from(choices.pick(&["", "fragment F on T { a }", "# query Q { a }\n"]));
    for (kind, name) in &operations {
        let gap = choices.pick(&[" ", ",", "\r\n", "#\r", "# mutation\n"]);
        document.extend([gap, kind, gap, name, choices.pick(SELECTIONS)]);
    }
    let wanted = choices.pick(&[None, Some("A"), Some("query")]);
    let selected: Vec<_> =
        operations.iter().filter(|(_, name)| wanted.is_none_or(|it| it == *name)).collect();
    let reads = !selected.is_empty() && selected.iter().all(|(kind, _)| *kind == "query");

    let call = json!({ "query": document, "operationName": wanted });
    let mut form = form_urlencoded::Serializer::new(String::new());
    let form =
        form.append_pair("query", &document).extend_pairs(wanted.map(|it| ("operationName", it))).finish();
    let verdict = match choices.below(4) {
        0 => is_query(Some(&form), None, b""),
        1 => is_query(None, Some(b"application/x-www-form-urlencoded"), form.as_bytes()),
        2 => is_query(None, None, call.to_string().as_bytes()),
        _ => is_query(None, None, json!([{ "query": "{ a }" }, call]).to_string().as_bytes()),
    };
    assert_eq!(verdict, reads, "{wanted:?} in {document}");

    let words = [
        "{ a }", "query", " ", "{", "}", "(", ")", "\"", "\"\"\"", "\\", "#", "é", "@", "$", "...", ":", "[",
    ];
    let noise = choices.text(12, &words);
    let ends_in_a_write = format!("{noise}\nmutation {{ a }}");
    // After `query` or `on`, the word is a name.
    let may_be_a_name = noise.contains("query") || noise.contains("fragment");
    let verdict = is_query(None, Some(b"application/graphql"), ends_in_a_write.as_bytes());
    assert!(!verdict || may_be_a_name, "{ends_in_a_write}");
}
