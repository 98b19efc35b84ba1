//! The API's second half, which the background traffic calls. Each route gives the cache another problem.

use std::time::Duration;

use http::header::IF_NONE_MATCH;
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

const EDITION: &str = "\"spring\"";
const CALLS_BETWEEN_CHANGES: u64 = 100;

pub type ShopResponse = (StatusCode, &'static [(&'static str, &'static str)], Value);

/// `call` counts the shop's calls.
pub async fn answer(path: &[&str], request: &HeaderMap, call: u64) -> ShopResponse {
    tokio::time::sleep(Duration::from_millis(120 + call * 173 % 600)).await;
    let headers: &[_] = match path {
        ["stock", _] if call.is_multiple_of(2) => {
            return (StatusCode::SERVICE_UNAVAILABLE, &[], json!({ "error": "down" }));
        }
        ["catalog"] if request.get(IF_NONE_MATCH).is_some_and(|tag| tag == EDITION) => {
            return (StatusCode::NOT_MODIFIED, &[("etag", EDITION)], Value::Null);
        }
        ["catalog"] => &[("etag", EDITION), ("cache-tag", "catalog")],
        ["products", _] => &[("cache-tag", "catalog, products")],
        ["cart"] => &[("cache-control", "no-store")],
        ["welcome"] => &[("set-cookie", "visitor=1")],
        _ => &[],
    };
    // The routes change at different rates, so that the dashboard has different ttls to suggest.
    let version = match path {
        ["products", name] if name.starts_with('c') => call / CALLS_BETWEEN_CHANGES,
        ["products", _] | ["catalog"] => 0,
        _ => call,
    };
    (StatusCode::OK, headers, json!({ "shop": path.join("/"), "version": version }))
}
