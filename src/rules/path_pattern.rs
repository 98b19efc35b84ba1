//! A path's pattern: the path with `{id}` for each segment that is a number or a UUID.
//!
//! Statistics and spans name a request by its pattern, since there are far fewer of those than paths.

use std::borrow::Cow;

use super::key::query;
use crate::http::paths;

const ID: &str = "{id}";
const UUID_LENGTH: usize = 36;

/// The pattern of the path in `target`. The query is left out.
pub fn from_target(target: &str) -> String {
    let mut path = Cow::Borrowed(query::split(target).0);
    if path.is_empty() {
        return "/".into();
    }
    // On short text, an array of one character is a quicker pattern than the character.
    if path.contains(['%']) {
        path = paths::normalise(&path).into();
    }
    let mut pattern = String::with_capacity(path.len() + 2 * ID.len());
    for segment in path.split(['/']) {
        pattern.push_str(if is_id(segment) { ID } else { segment });
        pattern.push('/');
    }
    pattern.pop();
    pattern
}

/// A route's `path` that matches the paths of `pattern`. There `{id}` is any segment, such as the `me` of `/users/me`.
pub fn to_glob(pattern: &str) -> String {
    glob_with(pattern, ID)
}

/// As `to_glob`, but an id must look like a number or a UUID.
pub fn to_narrow_glob(pattern: &str) -> String {
    glob_with(pattern, "{[0-9]*,*-*-*-*-*}")
}

fn glob_with(pattern: &str, id: &str) -> String {
    let literal = |segment| if segment == ID { id.into() } else { globset::escape(segment) };
    pattern.split('/').map(literal).collect::<Vec<_>>().join("/")
}

fn is_id(segment: &str) -> bool {
    let is_number = !segment.is_empty() && segment.bytes().all(|byte| byte.is_ascii_digit());
    let is_uuid = segment.len() == UUID_LENGTH
        && segment.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && segment.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit());
    is_number || is_uuid
}
