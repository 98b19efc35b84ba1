//! Splits a `multipart/form-data` body into its [`Part`]s (RFC 7578). It takes only the layout that clients really
//! send, since servers disagree about the rest: CRLF line ends, no preamble, and the boundary nowhere else.

use memchr::memmem;

pub struct Part<'a> {
    pub name: &'a str,
    /// The part's headers, the empty line and its content.
    pub raw: &'a [u8],
    pub content: &'a [u8],
}

pub fn parts<'a>(body: &'a [u8], boundary: &str) -> Option<Vec<Part<'a>>> {
    let delimiter = format!("--{boundary}");
    let finder = memmem::Finder::new(&delimiter);
    let mut rest = body.strip_prefix(delimiter.as_bytes())?;
    let mut parts = Vec::new();
    while !matches!(rest, b"--" | b"--\r\n") {
        let (before, after) = rest.split_at(finder.find(rest)?);
        let raw = before.strip_prefix(b"\r\n")?.strip_suffix(b"\r\n")?;
        let content = raw.get(memmem::find(raw, b"\r\n\r\n")? + 4..)?;
        parts.push(Part { name: part_name(raw)?, raw, content });
        rest = after.get(delimiter.len()..)?;
    }
    Some(parts)
}

/// The name of the part with which `raw` begins.
pub fn part_name(raw: &[u8]) -> Option<&str> {
    let head = raw.get(..memmem::find(raw, b"\r\n\r\n")?)?;
    field_name(str::from_utf8(head).ok()?)
}

/// The `name` of a part's one `Content-Disposition`.
fn field_name(head: &str) -> Option<&str> {
    let headers = head.split("\r\n").map(|line| line.split_once(':')).collect::<Option<Vec<_>>>()?;
    let mut dispositions =
        headers.iter().filter(|(name, _)| name.eq_ignore_ascii_case("content-disposition"));
    let (_, disposition) = dispositions.next()?;
    let parameters = disposition.trim().strip_prefix("form-data;")?.trim_start().strip_prefix("name=")?;
    let (name, others) = match parameters.strip_prefix('"') {
        Some(quoted) => quoted.split_once('"')?,
        None => parameters.split_once(';').unwrap_or((parameters, "")),
    };
    let is_named_again = others.split(';').any(|other| other.trim().to_ascii_lowercase().starts_with("name"));
    if dispositions.next().is_some() || is_named_again || name.contains('\\') {
        return None;
    }
    Some(name)
}
