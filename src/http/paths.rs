//! Normalizes a request's path, so that no spelling of it can escape its mount or avoid its route.

use std::borrow::Cow;

/// A path without dot segments, in the forms that different jobs need.
#[derive(Debug, PartialEq, Eq)]
pub struct Path<'a> {
    /// As the client spelled it: this is forwarded and keyed.
    pub sent: Cow<'a, str>,
    /// With needless escapes undone (RFC 3986, 6.2.2): this is routed and purged.
    pub normal: Cow<'a, str>,
    /// As an upstream that decodes slashes or merges them would read it, if that differs.
    pub loose: Option<String>,
}

/// `None` for a path that hides a dot segment where only some servers would see it.
pub fn read(path: &str) -> Option<Path<'_>> {
    let mut previous = 0;
    let is_plain = path.bytes().all(|byte| {
        let follows_slash = std::mem::replace(&mut previous, byte) == b'/';
        !matches!((follows_slash, byte), (_, b'%' | b'\\') | (true, b'.' | b'/'))
    });
    if is_plain {
        return Some(Path { sent: path.into(), normal: path.into(), loose: None });
    }
    let sent = without_dot_segments(path);
    let normal = normalise(&sent);
    let loose = loosely(&normal)?;
    Some(Path { sent: sent.into(), loose: (loose != normal).then_some(loose), normal: normal.into() })
}

fn without_dot_segments(path: &str) -> String {
    let mut kept = Vec::new();
    let mut ends_in_dots = false;
    for segment in path.split('/').skip(1) {
        let normal = normalise(segment);
        ends_in_dots = normal == "." || normal == "..";
        if normal == ".." {
            kept.pop();
        } else if !ends_in_dots {
            kept.push(segment);
        }
    }
    if ends_in_dots {
        kept.push("");
    }
    format!("/{}", kept.join("/"))
}

/// Decodes unreserved characters, and writes other escapes in upper case.
pub fn normalise(text: &str) -> String {
    let mut parts = text.split('%');
    let mut normal = String::from(parts.next().unwrap_or_default());
    for part in parts {
        let escape =
            part.split_at_checked(2).filter(|(hex, _)| hex.bytes().all(|digit| digit.is_ascii_hexdigit()));
        let (hex, rest) = escape.unwrap_or(("", part));
        match u8::from_str_radix(hex, 16) {
            Ok(byte) if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => normal.push(byte.into()),
            _ => normal.extend(["%", &hex.to_ascii_uppercase()]),
        }
        normal.push_str(rest);
    }
    normal
}

fn loosely(normal: &str) -> Option<String> {
    let decoded = normal.replace("%2F", "/").replace("%5C", "/").replace('\\', "/");
    let mut loose = String::new();
    for segment in decoded.split('/').filter(|segment| !segment.is_empty()) {
        // Servlet containers read `..;x` as `..`.
        if segment.split(';').next() == Some("..") {
            return None;
        }
        if segment != "." {
            loose.extend(["/", segment]);
        }
    }
    if decoded.ends_with('/') {
        loose.push('/');
    }
    Some(loose)
}

/// What follows `prefix`, if that is a whole number of the path's segments.
pub fn below<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    strip_prefix(path, prefix).filter(|rest| rest.is_empty() || rest.starts_with(['/', '?']))
}

/// As `str::strip_prefix`, but it skips the comparison for the root mount's empty prefix. An empty `String` has a
/// dangling pointer, on which glibc's AVX-512 `memcmp` is slow even for a length of zero: about 1% of a hit.
pub fn strip_prefix<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    if prefix.is_empty() { Some(path) } else { path.strip_prefix(prefix) }
}

/// What follows as many segments as `mount` has, however they are spelled.
pub fn skip_mount<'a>(path: &'a str, mount: &str) -> &'a str {
    if mount.is_empty() {
        return path;
    }
    let end = path.match_indices('/').nth(mount.matches('/').count());
    end.map_or("", |(at, _)| path.split_at(at).1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dot_segments_are_resolved_in_any_spelling() {
        for (path, sent) in [
            ("/a/../b", "/b"),
            ("/a/%2e%2E/b", "/b"),
            ("/../../b", "/b"),
            ("/a/b/..", "/a/"),
            ("/a/./.b", "/a/.b"),
        ] {
            assert_eq!(read(path).unwrap().sent, sent);
        }
    }

    #[test]
    fn hidden_dot_segments_are_refused() {
        for path in ["/a/..%2fb", "/a%2F%2e%2e%2Fb", "/a/..\\b", "/a/..%5cb", "/a/..;x/b"] {
            assert_eq!(read(path), None, "{path}");
        }
    }

    #[test]
    fn escapes_are_sent_as_they_came() {
        let path = read("/%61/b%2fc//%é").unwrap();
        assert_eq!((&*path.sent, &*path.normal), ("/%61/b%2fc//%é", "/a/b%2Fc//%é"));
        assert_eq!(path.loose.as_deref(), Some("/a/b/c/%é"));
        assert_eq!(skip_mount(&path.sent, "/a"), "/b%2fc//%é");
    }

    #[test]
    fn a_mount_matches_whole_segments() {
        assert_eq!(
            [below("/a/b", "/a"), below("/a", "/a"), below("/ab", "/a")],
            [Some("/b"), Some(""), None]
        );
    }
}
