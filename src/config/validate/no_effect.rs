//! Warnings about settings that do nothing, or less than their author expects.
//!
//! One line of the file can reach many policies. It earns a warning only if it is without effect in all of them.

use crate::config::Config;
use crate::policy::{Policy, Setting, Sharing, Source, Upstream};
use crate::rules::key::{cache_key, secrets};

/// These keys only say how a read is cached.
const CACHING_KEYS: [&str; 7] = [
    "ttl",
    "negative_ttl",
    "stale_while_revalidate",
    "stale_if_error",
    "refresh_ahead",
    "adaptive_ttl",
    "cache_streams",
];

impl Config {
    pub(super) fn settings_without_effect(&self) -> Vec<String> {
        let mut uses: Vec<(&Setting, Option<String>)> = Vec::new();
        for upstream in &self.upstreams {
            for policy in reachable_policies(upstream) {
                for setting in policy.settings.iter().filter(|setting| is_in_file(&setting.source)) {
                    let cause = why_without_effect(upstream, policy, setting);
                    match uses.iter_mut().find(|(known, _)| *known == setting) {
                        Some((_, known_cause)) if cause.is_none() => *known_cause = None,
                        Some(_) => {}
                        None => uses.push((setting, cause)),
                    }
                }
            }
        }
        let warning = |(setting, cause): (&Setting, Option<String>)| {
            Some(format!("{}: `{}` has no effect {}", setting.source, setting.key, cause?))
        };
        uses.into_iter().filter_map(warning).collect()
    }
}

/// The policies that some path has. A route's own policy does not count if the preset's routes take all its paths.
fn reachable_policies(upstream: &Upstream) -> Vec<&Policy> {
    let mut policies = vec![&*upstream.policy];
    for route in upstream.routes.iter() {
        let (of_preset, has_other_paths) = route.overlaps();
        policies.extend(of_preset.into_iter().map(|route| &*route.policy));
        if has_other_paths {
            policies.push(&route.policy);
        }
    }
    policies
}

fn is_in_file(source: &Source) -> bool {
    match source {
        Source::File { .. } => true,
        Source::Tier { at, .. } => is_in_file(at),
        _ => false,
    }
}

/// The end of a sentence that begins "has no effect".
fn why_without_effect(upstream: &Upstream, policy: &Policy, setting: &Setting) -> Option<String> {
    let mut names = setting.value.split(',').map(|name| name.trim().to_ascii_lowercase());
    match setting.key {
        key if CACHING_KEYS.contains(&key) => why_nothing_is_cached(upstream, policy),
        "override_origin" if policy.lifetimes.override_origin => (!policy.lifetimes.has_any())
            .then(|| "without a `ttl`, a `negative_ttl` or a stale window".into()),
        "stream_ends_with" if !policy.cache_streams => Some("without `cache_streams = true`".into()),
        "ignore_headers" => names.find_map(|name| {
            if policy.credential_headers.contains(&name) {
                return Some(format!(
                    "on `{name}`, which is a credential; only `sharing = \"everyone\"` ignores credentials"
                ));
            }
            let is_keyed = cache_key::is_always_keyed(policy, &name.parse().ok()?);
            is_keyed.then(|| format!("on `{name}`, which enters the cache key in every sharing mode"))
        }),
        "query_ignore" if policy.sharing != Sharing::Everyone => {
            let name = names.find(|name| secrets::is_credential(policy, name))?;
            Some(format!(
                "on `{name}`, which is a credential; only `sharing = \"everyone\"` ignores credentials"
            ))
        }
        _ => None,
    }
}

fn why_nothing_is_cached(upstream: &Upstream, policy: &Policy) -> Option<String> {
    if policy.writes {
        return Some(match upstream.preset {
            Some(preset) => format!("here: the preset `{preset}` treats this call as a write"),
            None => "here: `writes = true` makes every request a write".into(),
        });
    }
    let cache = policy.settings.iter().find(|setting| setting.key == "cache")?;
    // A flag or a variable turns caching off for one run, and the file is right for the others.
    let is_lasting = !matches!(cache.source, Source::Flag(_) | Source::Variable(_));
    (!policy.cache && is_lasting).then(|| format!("here: `cache = false` applies ({})", cache.source))
}
