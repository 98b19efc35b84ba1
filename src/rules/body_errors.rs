//! Errors that are sent as 200: `error_when`, and event streams that fail along the way.

use http::Method;
use serde_json::Value;
use serde_json::value::RawValue;

use super::{graphql, json, jsonrpc, request_kind};
use crate::model::NoCacheReason;
use crate::policy::{ErrorWhen, Pointer, Policy};

/// Whether a GraphQL response says that a persisted query is unknown. That is no error, and no result to store.
fn judge_graphql(body: &[u8]) -> Result<(), NoCacheReason> {
    let Some(document) = json::parse(body) else { return Err(NoCacheReason::NotJson) };
    let results = json::elements(document).unwrap_or_else(|| vec![document]);
    match results.iter().filter(|result| graphql::is_not_found(result)).count() {
        0 => Ok(()),
        count if count == results.len() => Err(NoCacheReason::UnknownQuery),
        _ => Err(NoCacheReason::Error),
    }
}

/// As [`judge`], with what a GraphQL or JSON-RPC route adds.
pub fn judge_reply(
    policy: &Policy,
    method: &Method,
    body: &[u8],
    is_event_stream: bool,
) -> Result<(), NoCacheReason> {
    let as_graphql = if policy.graphql { judge_graphql(body) } else { Ok(()) };
    if as_graphql == Err(NoCacheReason::UnknownQuery) {
        return as_graphql;
    }
    judge(policy, body, is_event_stream)?;
    if request_kind::is_jsonrpc(policy, method) && !jsonrpc::is_result(body, is_event_stream) {
        return Err(NoCacheReason::RpcError);
    }
    as_graphql
}

/// `body` is whole and decoded.
pub fn judge(policy: &Policy, body: &[u8], is_event_stream: bool) -> Result<(), NoCacheReason> {
    let conditions = || policy.denied_when.iter().chain(&policy.error_when);
    let contains = |condition: &&ErrorWhen| is_in_text(condition, body);
    if let Some(met) = conditions().find(contains) {
        Err(meaning(policy, met))
    } else if is_event_stream {
        judge_events(policy, body)
    } else if conditions().all(|condition| matches!(condition, ErrorWhen::BodyContains(_))) {
        Ok(())
    } else {
        let document = json::parse(body);
        let batch = if policy.graphql { document.and_then(json::elements) } else { None };
        match batch {
            Some(batch) => batch.into_iter().try_for_each(|result| judge_json(policy, Some(result))),
            None => judge_json(policy, document),
        }
    }
}

pub fn meets_any(conditions: &[ErrorWhen], value: &RawValue) -> bool {
    let at = |pointer: &Pointer| json::at(value, &pointer.0);
    conditions
        .iter()
        .any(|condition| is_in_text(condition, value.get().as_bytes()) || is_in_json(condition, at))
}

fn is_in_text(condition: &ErrorWhen, body: &[u8]) -> bool {
    matches!(condition, ErrorWhen::BodyContains(text) if memchr::memmem::find(body, text.as_bytes()).is_some())
}

fn is_in_json<'a>(condition: &ErrorWhen, at: impl Fn(&Pointer) -> Option<&'a RawValue>) -> bool {
    match condition {
        ErrorWhen::Equals { pointer, value } => at(pointer).is_some_and(|found| equals(found, value)),
        ErrorWhen::Exists { pointer, exists } => at(pointer).is_some_and(says_something) == *exists,
        ErrorWhen::BodyContains(_) => false,
    }
}

fn meaning(policy: &Policy, met: &ErrorWhen) -> NoCacheReason {
    if policy.denied_when.contains(met) { NoCacheReason::Denied } else { NoCacheReason::Error }
}

fn judge_json(policy: &Policy, document: Option<&RawValue>) -> Result<(), NoCacheReason> {
    // A large list is taken apart once, however many conditions there are.
    let top = document.map(json::Children::new);
    let at = |pointer: &Pointer| match pointer.0.split_first() {
        Some((first, rest)) => json::at(top.as_ref()?.get(first)?, rest),
        None => document,
    };
    let met = policy.denied_when.iter().chain(&policy.error_when).find(|condition| is_in_json(condition, at));
    met.map_or(Ok(()), |met| Err(meaning(policy, met)))
}

fn equals(found: &RawValue, wanted: &Value) -> bool {
    let same_number = |found: &Value| {
        found.as_f64().is_some() && (found.is_f64() || wanted.is_f64()) && found.as_f64() == wanted.as_f64()
    };
    serde_json::from_str::<Value>(found.get()).is_ok_and(|found| found == *wanted || same_number(&found))
}

/// Many APIs send `"error": null` or `"errors": []` with every success.
fn says_something(value: &RawValue) -> bool {
    value.get() != "null" && !json::elements(value).is_some_and(|elements| elements.is_empty())
}

fn judge_events(policy: &Policy, body: &[u8]) -> Result<(), NoCacheReason> {
    let text = String::from_utf8_lossy(body).replace("\r\n", "\n").replace('\r', "\n");
    let mut events = text
        .rsplit("\n\n")
        .filter(|event| event.lines().any(|line| !line.is_empty() && !line.starts_with(':')));
    let last = events.next().unwrap_or_default();
    let endings = &policy.stream_ends_with;
    if !endings.is_empty() && !endings.iter().any(|ending| last.contains(ending)) {
        return Err(NoCacheReason::Error);
    }
    text.split("\n\n").try_for_each(|event| {
        let field = |name| event.lines().filter_map(move |line| line.strip_prefix(name)).map(str::trim);
        let data = field("data:").collect::<Vec<_>>().join("\n");
        if field("event:").any(|kind| kind == "error") {
            return Err(NoCacheReason::Error);
        }
        json::parse(data.as_bytes()).map_or(Ok(()), |data| judge_json(policy, Some(data)))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_error(condition: &str, body: &str) -> bool {
        judge(
            &Policy::from_toml(&format!("error_when = {condition}")),
            body.as_bytes(),
            body.starts_with("data:"),
        )
        .is_err()
    }

    #[test]
    fn json_conditions_look_at_the_pointer_alone() {
        let not_ok = "{ json = '/ok', equals = false }";
        assert!(is_error(not_ok, r#" {"a": [1], "ok" : false}"#));
        assert!(!is_error(not_ok, r#"{"ok": true, "inner": {"ok": false}}"#));
        assert!(!is_error(not_ok, r#"{"ok": "false"}"#));
        assert!(!is_error(not_ok, "<html>"));
        assert!(is_error("{ json = '/a/1/b', equals = 2 }", r#"{"a": [0, {"b": 2.0}]}"#));
    }

    #[test]
    fn null_and_an_empty_list_do_not_exist() {
        let errors = "{ json = '/errors', exists = true }";
        assert!(is_error(errors, r#"{"errors": [{}]}"#));
        assert!(!is_error(errors, r#"{"errors": [ ]}"#) && !is_error(errors, r#"{"errors": null}"#));
        assert!(is_error("{ json = '/data', exists = false }", "<html>"));
    }

    #[test]
    fn each_event_of_a_stream_is_checked() {
        let error = "{ json = '/error', exists = true }";
        assert!(!is_error(error, "data: {\"text\": \"event: error\"}\n\ndata: [DONE]\n\n"));
        assert!(is_error(error, "data: {}\r\n\r\ndata: {\"error\":\r\ndata: 1}\r\n\r\n"));
        assert!(is_error(error, "data: {}\n\nevent:error\ndata: overloaded\n\n"));
    }
}
