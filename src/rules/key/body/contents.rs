//! Reads a [`Canonical`] back as a list of its values, for recordings, which compare requests value by value.

use super::Canonical;

/// One value of a JSON body. What an object or array holds follows it in the list.
pub struct JsonValue {
    /// How many objects and arrays it is inside.
    pub depth: u8,
    /// Its member's name, or its index.
    pub name: String,
    /// `{` or `[`, a string in quotes but with no escapes, or any other value as it was written.
    pub text: Vec<u8>,
}

impl Canonical {
    /// The selected values of a JSON body. `None` if not even its root is selected.
    pub fn json_values(&self) -> Option<Vec<JsonValue>> {
        let mut values = Vec::new();
        let mut rest = self.bytes.as_slice();
        let mut depth = 0_u8;
        while let Some(first) = rest.first() {
            if matches!(first, b'}' | b']') {
                depth = depth.checked_sub(1)?;
                rest.split_off_first();
                continue;
            }
            let name = if depth == 0 { &[] } else { take_sized(&mut rest)? };
            let name = String::from_utf8_lossy(name).into();
            let marker = *rest.split_off_first()?;
            let text = match marker {
                b'{' | b'[' => vec![marker],
                b'"' => [b"\"", take_sized(&mut rest)?, b"\""].concat(),
                b'=' => take_sized(&mut rest)?.into(),
                _ => return None,
            };
            values.push(JsonValue { depth, name, text });
            depth += u8::from(matches!(marker, b'{' | b'['));
        }
        Some(values)
    }

    /// The selected fields of a form or a multipart body, each as it was sent.
    pub fn raw_fields(&self) -> Vec<&[u8]> {
        let mut rest = self.bytes.as_slice();
        std::iter::from_fn(|| take_sized(&mut rest)).collect()
    }
}

/// Undoes `Canonical::push_sized`.
fn take_sized<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, after) = crate::http::fields::split_once(rest, b':')?;
    let (bytes, after) = after.split_at_checked(str::from_utf8(length).ok()?.parse().ok()?)?;
    *rest = after;
    Some(bytes)
}
