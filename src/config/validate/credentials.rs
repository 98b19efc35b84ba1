//! What `auth` and `jwt` cannot stand beside.

use http::header;

use crate::config::Config;
use crate::config::error::{ConfigError, Result};
use crate::policy::{Auth, AuthMethod, Setting, Sharing, Source, Upstream};

fn refuse(settings: &[Setting], key: &str, cause: &str) -> Result<()> {
    let setting = settings.iter().find(|setting| setting.key == key);
    Err(ConfigError::at(setting.map_or(&Source::Default, |it| &it.source), format!("`{key}`: {cause}")))
}

/// For an upstream whose `headers` are still as the user wrote them.
pub fn in_keys(upstream: &Upstream) -> Result<()> {
    let sets_authorization = upstream.headers.contains_key(header::AUTHORIZATION);
    if upstream.jwt.is_some() && (upstream.auth.is_some() || sets_authorization) {
        let other = if sets_authorization { "an Authorization in `headers`" } else { "`auth`" };
        let cause =
            format!("it does not authenticate clients, so beside {other} anyone could use that credential");
        return refuse(&upstream.settings, "jwt", &cause);
    }
    if upstream.auth.is_some() && sets_authorization {
        return refuse(
            &upstream.settings,
            "auth",
            "it sets Authorization, and so does `headers`; remove one",
        );
    }
    Ok(())
}

pub fn in_config(config: &Config) -> Result<()> {
    for upstream in &config.upstreams {
        if upstream.jwt.is_some()
            && let Some(policy) = upstream.policies().find(|policy| policy.sharing == Sharing::Everyone)
        {
            let cause =
                "\"everyone\" contradicts `jwt`, which tells callers apart and does not authenticate them";
            return refuse(&policy.settings, "sharing", cause);
        }
        let is_unnamed_file =
            matches!(upstream.auth, Some(Auth { name: None, method: AuthMethod::BearerFile(_) }));
        if is_unnamed_file && config.store.redis.topology.is_some() {
            let cause = "with Redis, `bearer_file` needs a `name` that says whose token the file holds, since the \
                         same path may hold another's on another machine";
            return refuse(&upstream.settings, "auth", cause);
        }
    }
    Ok(())
}
