//! Which of a response's headers are stored (RFC 9111, 3.1).

use std::borrow::Cow;

use http::{HeaderMap, HeaderName, header};

use super::key::secrets;
use super::links;
use crate::http::directives::Directives;
use crate::model::Headers;
use crate::policy::Policy;

/// Without those that belong to this one response to `target`.
pub fn headers_to_store(policy: &Policy, target: &str, headers: &HeaderMap) -> Headers {
    let mut headers = Cow::Borrowed(headers);
    if secrets::in_target(policy, target).next().is_some() {
        links::change_all(headers.to_mut(), |url| links::without_secrets(policy, target, url));
    }
    let named = Directives::from_headers(&headers).withheld;
    let is_withheld = |name: &HeaderName| {
        let lists = [&policy.volatile_headers, &policy.credential_headers];
        is_for_one_client(name)
            || named.contains(name)
            || lists.iter().any(|list| list.contains(name.as_str()))
    };
    // Delivery works the length out from the body.
    Headers::new(headers.iter().filter(|(name, _)| *name != header::CONTENT_LENGTH && !is_withheld(name)))
}

fn is_for_one_client(name: &HeaderName) -> bool {
    matches!(name.as_str(), "set-cookie" | "set-cookie2" | "authentication-info" | "age" | "trailer")
}
