//! Properties of the config loader.

use super::choices::Choices;
use crate::config::Config;

/// None of them names a file, so that nothing is read.
const KEYS: &str = "ttl stale_if_error keep timeout mount host sharing methods rate_limit max_concurrency headers warm \
    max_key_body query_ignore credential_headers key_headers error_statuses error_when invalidates refresh_ahead \
    adaptive_ttl pages routes collections tier tls_server_name";
const OF_VALUES: &str =
    "1|5 min|0|99999999999999999999|.|e9|s|y|GiB|/|*|{|}|{id}|[|-|%|é|${|:-|GET|forever|:| ";
const TABLE_KEYS: &[&str] =
    &["path", "item", "param", "next", "limit", "min", "max", "json", "exists", "ttl"];

pub fn config(choices: &mut Choices<'_>) {
    let keys: Vec<_> = KEYS.split(' ').collect();
    let words: Vec<_> = OF_VALUES.split('|').collect();
    let text = |choices: &mut Choices<'_>| {
        let text = choices.text(4, &words);
        format!("'{}'", text.replace(|letter: char| letter.is_control() || letter == '\'', ""))
    };
    let line = |choices: &mut Choices<'_>| {
        let key = choices.pick(&keys);
        let value = match choices.below(5) {
            0 => choices.number().to_string(),
            1 => format!("[{}]", choices.several(2, text).join(", ")),
            2 => {
                let fields = choices.several(3, |it| format!("{} = {}", it.pick(TABLE_KEYS), text(it)));
                format!("{{ {} }}", fields.join(", "))
            }
            _ => text(choices),
        };
        format!("{key} = {value}\n")
    };
    let url = choices.pick(&["'http://a'", "'http://a'", "'https://a:1/b/'", ""]);
    let url = if url.is_empty() { text(choices).replacen('\'', "'http://", 1) } else { url.into() };
    let clean = format!("[upstreams.a]\nurl = {url}\n{}{}", line(choices), choices.several(1, line).concat());
    let meaning = |text: &str| {
        let config = Config::from_toml(text).map_err(|error| error.to_string())?;
        let upstream = &config.upstreams[0];
        Ok::<_, String>((
            upstream.mount.clone(),
            upstream.policy.key_seed,
            upstream.policy.hash,
            config.warnings(),
        ))
    };
    let meant = meaning(&clean);
    assert!(
        meant.as_ref().err().is_none_or(|refusal| refusal.contains("line ")),
        "{meant:?} names no line of {clean}"
    );
    assert_eq!(meaning(&format!("\u{feff}{}", clean.replace('\n', "\r\n"))), meant, "{clean}");

    let noise =
        choices.text(12, &["[", "]", "a", ".", " = ", "\n", "\r", "'", "\"", "{", "}", "1", "é", "\u{feff}"]);
    assert!(meaning(&noise).is_err_and(|refusal| !refusal.is_empty()), "{noise}");
}
