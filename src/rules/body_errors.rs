//! Errors that a status does not show: `error_when`, `denied_when`, and event streams that fail along the way.
//!
//! [`judge`] tests a response against its policy's conditions, and a [`Finding`] says what is wrong with it.

use std::time::Duration;

use http::{HeaderMap, Method, StatusCode};
use serde_json::Value;
use serde_json::value::RawValue;

use super::{graphql, json, jsonrpc, request_kind};
use crate::http::fields;
use crate::model::NoCacheReason;
use crate::policy::{BodyTest, ErrorWhen, Pointer, Policy};

/// Why a response must not be stored.
#[derive(Clone, Copy, Debug)]
pub struct Finding {
    /// `Error` is an outage, `Denied` a refusal, and `NoStore` a good response that must not be replayed. Any other
    /// reason says why the body could not be tested.
    pub reason: NoCacheReason,
    /// The `pause` of the condition that it meets.
    pub pause: Option<Duration>,
}

impl From<NoCacheReason> for Finding {
    fn from(reason: NoCacheReason) -> Self {
        Self { reason, pause: None }
    }
}

/// The conditions that a response's head leaves possible, each with its meaning. Refusals come first.
fn candidates<'a>(
    policy: &'a Policy,
    status: StatusCode,
    headers: &'a HeaderMap,
) -> impl Iterator<Item = (&'a ErrorWhen, Finding)> {
    let refusals = policy.denied_when.iter().map(|condition| (condition, NoCacheReason::Denied.into()));
    let errors = policy.error_when.iter().map(|condition| {
        let reason = if condition.is_outage { NoCacheReason::Error } else { NoCacheReason::NoStore };
        (condition, Finding { reason, pause: condition.pause })
    });
    refusals.chain(errors).filter(move |(condition, _)| condition.fits_head(status, headers))
}

/// Whether a response with this head could meet a condition.
pub fn may_meet_any(policy: &Policy, status: StatusCode, headers: &HeaderMap) -> bool {
    candidates(policy, status, headers).next().is_some()
}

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
    status: StatusCode,
    headers: &HeaderMap,
    body: &[u8],
) -> Result<(), Finding> {
    if !status.is_success() {
        return judge(policy, status, headers, body);
    }
    let as_graphql = if policy.graphql { judge_graphql(body) } else { Ok(()) };
    if as_graphql == Err(NoCacheReason::UnknownQuery) {
        return Ok(as_graphql?);
    }
    judge(policy, status, headers, body)?;
    if request_kind::is_jsonrpc(policy, method) && !jsonrpc::is_result(body, fields::is_event_stream(headers))
    {
        return Err(NoCacheReason::RpcError.into());
    }
    Ok(as_graphql?)
}

/// `body` is whole and decoded.
pub fn judge(policy: &Policy, status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Result<(), Finding> {
    let mut conditions: Vec<_> = candidates(policy, status, headers).collect();
    conditions.retain(|(condition, _)| holds_in_text(condition, body));
    if let Some((condition, finding)) = conditions.first()
        && !needs_json(condition)
    {
        return Err(*finding);
    }
    if fields::is_event_stream(headers) {
        return judge_events(policy, &conditions, body);
    }
    if conditions.is_empty() {
        return Ok(());
    }
    let document = json::parse(body);
    let batch = if policy.graphql { document.and_then(json::elements) } else { None };
    match batch {
        Some(batch) => batch.into_iter().try_for_each(|result| judge_json(&conditions, Some(result))),
        None => judge_json(&conditions, document),
    }
}

pub fn meets_any(conditions: &[ErrorWhen], value: &RawValue) -> bool {
    let at = |pointer: &Pointer| json::at(value, &pointer.0);
    conditions
        .iter()
        .any(|condition| holds_in_text(condition, value.get().as_bytes()) && holds_in_json(condition, at))
}

fn needs_json(condition: &ErrorWhen) -> bool {
    condition.body.iter().any(|test| !matches!(test, BodyTest::Contains(_)))
}

fn holds_in_text(condition: &ErrorWhen, body: &[u8]) -> bool {
    condition.body.iter().all(|test| match test {
        BodyTest::Contains(text) => memchr::memmem::find(body, text.as_bytes()).is_some(),
        BodyTest::Equals { .. } | BodyTest::Exists { .. } => true,
    })
}

fn holds_in_json<'a>(condition: &ErrorWhen, at: impl Fn(&Pointer) -> Option<&'a RawValue>) -> bool {
    condition.body.iter().all(|test| match test {
        BodyTest::Equals { pointer, value } => at(pointer).is_some_and(|found| equals(found, value)),
        BodyTest::Exists { pointer, exists } => at(pointer).is_some_and(says_something) == *exists,
        BodyTest::Contains(_) => true,
    })
}

fn judge_json(conditions: &[(&ErrorWhen, Finding)], document: Option<&RawValue>) -> Result<(), Finding> {
    // A large list is taken apart once, however many conditions there are.
    let top = document.map(json::Children::new);
    let at = |pointer: &Pointer| match pointer.0.split_first() {
        Some((first, rest)) => json::at(top.as_ref()?.get(first)?, rest),
        None => document,
    };
    match conditions.iter().find(|(condition, _)| holds_in_json(condition, at)) {
        Some((_, finding)) => Err(*finding),
        None => Ok(()),
    }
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

fn judge_events(policy: &Policy, conditions: &[(&ErrorWhen, Finding)], body: &[u8]) -> Result<(), Finding> {
    let text = String::from_utf8_lossy(body).replace("\r\n", "\n").replace('\r', "\n");
    let mut events = text
        .rsplit("\n\n")
        .filter(|event| event.lines().any(|line| !line.is_empty() && !line.starts_with(':')));
    let last = events.next().unwrap_or_default();
    let endings = &policy.stream_ends_with;
    if !endings.is_empty() && !endings.iter().any(|ending| last.contains(ending)) {
        return Err(NoCacheReason::Error.into());
    }
    text.split("\n\n").try_for_each(|event| {
        let field = |name| event.lines().filter_map(move |line| line.strip_prefix(name)).map(str::trim);
        let data = field("data:").collect::<Vec<_>>().join("\n");
        if field("event:").any(|kind| kind == "error") {
            return Err(NoCacheReason::Error.into());
        }
        json::parse(data.as_bytes()).map_or(Ok(()), |data| judge_json(conditions, Some(data)))
    })?;
    // A stream need not hold any JSON for a condition on its text to be met.
    match conditions.iter().find(|(condition, _)| !needs_json(condition)) {
        Some((_, finding)) => Err(*finding),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_error(condition: &str, body: &str) -> bool {
        let policy = Policy::from_toml(&format!("error_when = {condition}"));
        let content_type = if body.starts_with("data:") { "text/event-stream" } else { "application/json" };
        let headers = crate::http::header_map(&[("content-type", content_type)]);
        judge(&policy, StatusCode::OK, &headers, body.as_bytes()).is_err()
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
