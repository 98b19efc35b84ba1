//! JSON-RPC under `jsonrpc_reads`: which calls are reads, which replies are stored, and how a reply gets the `id` of
//! another call. A reply is a JSON body, or an event stream with one message in each event, as MCP servers send.

use std::ops::Range;

use serde_json::value::RawValue;

use super::json::{self, Member};
use crate::http::name_set::NameSet;

/// Where the `id` stands in `body`, if that is a single call to one of `reads`.
pub fn read_call_id(reads: &NameSet, body: &[u8]) -> Option<Range<usize>> {
    let call: &RawValue = serde_json::from_slice(body).ok()?;
    let method = json::text(json::sole_member(call, "method").value()?)?;
    let id = json::sole_member(call, "id").value()?;
    // A null id is not answered reliably, and no other kind of value is allowed.
    json::text(id)?;
    reads.contains(&method).then(|| json::range_in(body, id))
}

/// What one message from the server is.
enum Message<'a> {
    Result {
        id: &'a RawValue,
    },
    Error {
        id: &'a RawValue,
    },
    Notification,
    /// A request to the client, or no JSON-RPC at all.
    Other,
}

impl<'a> Message<'a> {
    fn parse(text: &'a [u8]) -> Self {
        let Some(message) = json::parse(text) else { return Self::Other };
        let members = json::Children::new(message);
        let has_error = members.get("error").is_some_and(|error| error.get() != "null");
        match (json::sole_member(message, "id"), members.get("method")) {
            (Member::Absent, Some(_)) => Self::Notification,
            (Member::One(id), None) if has_error => Self::Error { id },
            (Member::One(id), None) if members.get("result").is_some() => Self::Result { id },
            _ => Self::Other,
        }
    }
}

/// The messages of a reply, as slices of it. A message that is spread over several `data` lines will not parse.
fn messages(reply: &[u8], is_event_stream: bool) -> Vec<Message<'_>> {
    if !is_event_stream {
        return vec![Message::parse(reply)];
    }
    let lines = reply.split(|byte| matches!(byte, b'\r' | b'\n'));
    let data = lines.filter_map(|line| line.strip_prefix(b"data:"));
    data.filter(|data| !data.trim_ascii().is_empty()).map(Message::parse).collect()
}

/// Whether a reply holds one result, and nothing else that a client would have to act on.
pub fn is_result(reply: &[u8], is_event_stream: bool) -> bool {
    let mut messages = messages(reply, is_event_stream);
    messages.retain(|message| !matches!(message, Message::Notification));
    matches!(messages[..], [Message::Result { .. }])
}

/// Where the `id` stands in a reply. `None` unless it holds one result or error.
pub fn reply_id(reply: &[u8], is_event_stream: bool) -> Option<Range<usize>> {
    let mut messages = messages(reply, is_event_stream);
    messages.retain(|message| !matches!(message, Message::Notification));
    match messages[..] {
        [Message::Result { id } | Message::Error { id }] => Some(json::range_in(reply, id)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_call_with_an_id_is_a_read() {
        let reads = NameSet::new(["eth_get*"]).unwrap();
        let id = |body: &'static str| read_call_id(&reads, body.as_bytes()).map(|range| &body[range]);
        assert_eq!(id(r#"{"params":{"id":1},"method":"eth_getCode", "id" : "a\"b"}"#), Some(r#""a\"b""#));
        for body in [
            r#"{"method":"eth_getCode"}"#,
            r#"{"method":"eth_getCode","id":null}"#,
            r#"{"method":"eth_send","id":1}"#,
            r#"{"method":"eth_send","method":"eth_getCode","id":1}"#,
            r#"{"method":"eth_getCode","Method":"eth_send","id":1}"#,
            r#"[{"method":"eth_getCode","id":1}]"#,
        ] {
            assert_eq!(id(body), None, "{body}");
        }
    }

    #[test]
    fn a_stream_that_asks_the_client_something_is_no_result() {
        let result =
            "id: 7\r\ndata:\r\n\r\ndata: {\"method\":\"log\"}\n\ndata: {\"result\":{\"id\":5},\"id\":12}\n\n";
        assert!(is_result(result.as_bytes(), true));
        assert_eq!(reply_id(result.as_bytes(), true).map(|range| &result[range]), Some("12"));
        let asking = format!("data: {{\"method\":\"roots/list\",\"id\":0}}\n\n{result}");
        assert!(!is_result(asking.as_bytes(), true));
    }
}
