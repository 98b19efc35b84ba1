//! `${NAME}` and `${NAME:-default}` inside strings. `$${` is a literal `${`.
//! Where `NAME` is unset, `NAME_FILE` may name a file that holds its value.

use std::fs::File;
use std::io::Read;

use super::node::Value;

const MAX_FILE: u64 = 1 << 20;

/// Looks up an environment variable.
pub type Variables<'a> = &'a dyn Fn(&str) -> Option<String>;

/// An error never quotes the string, which may hold a secret.
pub fn expand(written: &str, environment: Variables<'_>) -> Result<Value, String> {
    let mut text = String::new();
    let mut shown = String::new();
    let mut rest = written;
    while let Some((before, after)) = rest.split_once("${") {
        text.push_str(before);
        shown.push_str(before);
        if before.ends_with('$') {
            text.push('{');
            shown.push('{');
            rest = after;
            continue;
        }
        let (inside, after) =
            after.split_once('}').ok_or("`${` has no closing `}`; write `$${` for a literal one")?;
        let (name, default) = inside.split_once(":-").map_or((inside, None), |(n, d)| (n, Some(d)));
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            return Err("a variable is written `${NAME}` or `${NAME:-default}`".into());
        }
        match (look_up(name, environment)?, default) {
            (_, Some(default)) if default.contains("${") => {
                return Err(format!("the default of {name} cannot hold another variable"));
            }
            (Some(value), _) => {
                // A secret that came from a file usually ends in a newline.
                text.push_str(value.trim_end_matches(['\r', '\n']));
                shown.push_str(&format!("${{{name}}}"));
            }
            (None, Some(default)) => {
                text.push_str(default);
                shown.push_str(default);
            }
            (None, None) => {
                return Err(format!(
                    "the environment variable {name} is not set, or is empty; set it or {name}_FILE"
                ));
            }
        }
        rest = after;
    }
    Ok(Value::Scalar { text: text + rest, shown: shown + rest, quoted: true })
}

/// A missing or empty file is an error, so that a default never replaces a secret that failed to mount.
fn look_up(name: &str, environment: Variables<'_>) -> Result<Option<String>, String> {
    let get = |name: &str| environment(name).filter(|value| !value.trim().is_empty());
    if let Some(value) = get(name) {
        return Ok(Some(value));
    }
    let Some(path) = get(&format!("{name}_FILE")) else { return Ok(None) };
    let mut text = String::new();
    let read = File::open(path.trim()).and_then(|file| file.take(MAX_FILE + 1).read_to_string(&mut text));
    // The path is not quoted, since the secret itself is easily put there by mistake.
    match read {
        Err(error) => Err(format!("cannot read the file that {name}_FILE names: {error}")),
        Ok(size) if size as u64 > MAX_FILE => Err(format!("the file that {name}_FILE names is over 1 MiB")),
        Ok(_) if text.trim().is_empty() => Err(format!("the file that {name}_FILE names is empty")),
        Ok(_) => Ok(Some(text.trim_start_matches('\u{feff}').into())),
    }
}
