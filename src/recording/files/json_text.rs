//! Changes the white space of valid JSON text, and nothing else. Numbers, escapes and repeated members stay as they
//! were written, which they would not in a parsed tree.

/// Deeper levels are indented no further, so that a deeply nested body cannot grow by its square.
const MAX_INDENT: usize = 40;

pub fn compact(json: &[u8]) -> Vec<u8> {
    let mut output = Vec::with_capacity(json.len());
    for token in tokens(json) {
        output.extend_from_slice(token);
    }
    output
}

/// One member or element a line, as `jq` and `JSON.stringify` write it with two spaces.
pub fn indent(json: &[u8]) -> Vec<u8> {
    let mut output = Vec::with_capacity(json.len() * 2);
    let mut depth = 0_usize;
    let mut previous: &[u8] = b"";
    for token in tokens(json) {
        let follows_opening = matches!(previous, b"{" | b"[");
        let is_closing = matches!(token, b"}" | b"]");
        if is_closing {
            depth = depth.saturating_sub(1);
        }
        if previous == b"," || follows_opening != is_closing {
            output.push(b'\n');
            output.resize(output.len() + 2 * depth.min(MAX_INDENT), b' ');
        }
        output.extend_from_slice(token);
        match token {
            b"{" | b"[" => depth += 1,
            b":" => output.push(b' '),
            _ => {}
        }
        previous = token;
    }
    output.push(b'\n');
    output
}

/// Each string, and each other byte that is not white space.
fn tokens(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        rest = rest.trim_ascii_start();
        let length = if rest.first()? == &b'"' { string_length(rest)? } else { 1 };
        rest.split_off(..length)
    })
}

fn string_length(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += memchr::memchr2(b'"', b'\\', text.get(at..)?)?;
        if text.get(at) == Some(&b'"') {
            return Some(at + 1);
        }
        at += 2;
    }
}
