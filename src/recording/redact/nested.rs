//! Finds the secrets inside a value that is itself JSON or a URL, such as GraphQL's `variables` in a query, or a tool
//! call's `arguments` in a JSON string. It looks one level down.

use super::json::JsonScanner;
use super::known::{self, KnownSecrets};
use super::{Span, parameters};
use crate::policy::Policy;

/// `value` has its escapes, and begins at `offset` of its text.
pub fn in_value(policy: &Policy, value: &[u8], offset: usize, spans: &mut Vec<Span>) {
    let (plain, offsets) = known::unescape(value);
    let mut inside = Vec::new();
    let none_known = KnownSecrets::default();
    let mut scanner = JsonScanner::nested(policy, &none_known);
    scanner.feed(&plain, &mut inside);
    scanner.finish(&mut inside);
    parameters::in_urls(policy, &plain, &mut inside);

    let place = |at: usize| offset + offsets.get(at).copied().unwrap_or(value.len());
    for span in inside {
        spans.push(Span::new(place(span.range.start)..place(span.range.end), &span.secret));
    }
}
