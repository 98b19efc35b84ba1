//! The syntax of HTTP fields and targets: one file for each kind of value, with no caching decision in it.

pub mod bearer;
pub mod conditionals;
pub mod cookies;
pub mod dates;
pub mod digests;
pub mod directives;
pub mod encoding;
pub mod fields;
pub mod hosts;
pub mod loopback;
pub mod name_set;
pub mod paths;
pub mod quota;
pub mod ranges;
pub mod signatures;
pub mod trace_context;

/// Builds a header map from name and value pairs.
#[cfg(test)]
pub fn header_map(fields: &[(&str, &str)]) -> http::HeaderMap {
    fields.iter().map(|(name, value)| (name.parse().unwrap(), value.as_bytes().try_into().unwrap())).collect()
}
