//! The `STALEWAY_*` variables.

use super::flags;
use super::flags::Flag;
use crate::config::{Assignment, nearest};
use crate::policy::Source;

const PREFIX: &str = "STALEWAY_";
pub const UPSTREAM: &str = "STALEWAY_UPSTREAM";
pub const ADMIN_TOKEN: &str = "STALEWAY_ADMIN_TOKEN";
pub const CONTAINER: &str = "STALEWAY_CONTAINER";
/// A wrapped command gets these two. A proxy ignores them.
pub const URL: &str = "STALEWAY_URL";
pub const ADMIN_URL: &str = "STALEWAY_ADMIN_URL";
const REDIS: &str = "STALEWAY_REDIS";

/// An empty variable counts as unset, since that is what compose makes of one that the user left out.
pub fn get(name: &str) -> Option<String> {
    let value = std::env::var_os(name)?;
    Some(value.to_string_lossy().trim().to_owned()).filter(|value| !value.is_empty())
}

pub fn admin_token() -> Option<Assignment> {
    secret("admin.token", ADMIN_TOKEN, get(ADMIN_TOKEN).map_or("_FILE", |_| ""))
}

/// The admin listener of the proxy that wraps this process.
pub fn admin_url() -> Option<Assignment> {
    let source = Source::Variable(ADMIN_URL.into());
    Some(Assignment { key: "admin.listen".into(), value: get(ADMIN_URL)?, source })
}

/// The flag's variable and the flag beat it.
pub fn redis_file() -> Option<Assignment> {
    secret("store.redis.url", REDIS, "_FILE")
}

/// Assigns `${NAME}`, so that the value is taken as it is whatever it holds, and a reload reads its file again.
fn secret(key: &str, name: &str, suffix: &str) -> Option<Assignment> {
    let variable = format!("{name}{suffix}");
    get(&variable)?;
    Some(Assignment { key: key.into(), value: format!("${{{name}}}"), source: Source::Variable(variable) })
}

pub fn name_an_upstream() -> bool {
    get(UPSTREAM).is_some()
        || flags::CONFIG.variables().chain(flags::PRESET.variables()).any(|name| get(&name).is_some())
}

pub fn known() -> Vec<String> {
    flags::ALL
        .iter()
        .chain(flags::DEV)
        .chain(flags::REPLAY)
        .chain([&flags::URL_ENV])
        .flat_map(Flag::variables)
        .chain([UPSTREAM, ADMIN_TOKEN, CONTAINER, URL, ADMIN_URL].map(String::from))
        .chain([ADMIN_TOKEN, REDIS].map(|name| format!("{name}_FILE")))
        .collect()
}

/// One for each variable that looks like ours, is not, and is not used by the config either.
pub fn warnings(config_text: &str) -> Vec<String> {
    let known = known();
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let warning = |name: String| {
        let stem = name.strip_prefix(PREFIX)?;
        let expanded = name.strip_suffix("_FILE").unwrap_or(&name);
        let used = known.contains(&name) || config_text.contains(&format!("${{{expanded}"));
        if used || is_service_link(&name, &get(&name)?) {
            return None;
        }
        let hint = nearest(stem, known.iter().filter_map(|name| name.strip_prefix(PREFIX)));
        let hint = hint.map(|stem| format!("; did you mean {PREFIX}{stem}?")).unwrap_or_default();
        Some(format!("the variable {name} is unknown and has no effect{hint}"))
    };
    names.filter_map(warning).collect()
}

/// Kubernetes describes a Service named `staleway` or `staleway-*` to every pod in variables like ours.
fn is_service_link(name: &str, value: &str) -> bool {
    let numbered = name.split("_PORT_").skip(1).any(|rest| rest.starts_with(|c: char| c.is_ascii_digit()));
    numbered
        || name.ends_with("_SERVICE_HOST")
        || name.contains("_SERVICE_PORT")
        || (name.ends_with("_PORT") && value.contains("://"))
}
