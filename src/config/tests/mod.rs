mod environments;
mod keys;
mod layers;
mod manual;
mod presets;
mod refusals;
mod spellings;
mod warnings;

use super::{Assignment, Config, ConfigError, Inputs};
use crate::policy::{Policy, Source};

/// Two lines, so that a key written after it is on line 3.
const UPSTREAM: &str = "[upstreams.api]\nurl = 'http://origin.test'\n";
const SECRET: &str = "hunter2";

fn environment(name: &str) -> Option<String> {
    match name {
        "SECRET" | "CLIENT_SECRET" => Some(format!("{SECRET}\n")),
        "SLACK_TOKEN" => Some("xoxb-1".into()),
        "EMPTY" => Some(String::new()),
        _ => None,
    }
}

fn load(text: &str, pairs: &[(&str, &str)]) -> Result<Config, ConfigError> {
    let assign = |(key, value): &(&str, &str)| Assignment {
        key: key.to_string(),
        value: value.to_string(),
        source: Source::Flag(format!("--set {key}")),
    };
    Inputs { assignments: pairs.iter().map(assign).collect(), ..Inputs::default() }.build(text, &environment)
}

fn with_keys(keys: &str) -> Result<Config, ConfigError> {
    load(&format!("{UPSTREAM}{keys}"), &[])
}

impl Policy {
    /// The policy of an upstream at `http://origin.test` that has these keys.
    pub fn from_toml(keys: &str) -> std::sync::Arc<Self> {
        let text = format!("[upstreams.test]\nurl = 'http://origin.test'\n{keys}");
        Config::from_toml(&text).unwrap().upstreams[0].policy.clone()
    }
}
