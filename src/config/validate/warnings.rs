//! What is valid, and is probably not what its author meant.

use super::route_overlap::is_covered;
use crate::config::{Address, Config};
use crate::policy::{Policy, Route, Setting, Sharing, Source, Upstream};

/// A header that we do not know as a credential is taken for one if its name holds any of these.
const SECRET_WORDS: [&str; 6] = ["auth", "key", "token", "secret", "password", "signature"];

impl Config {
    /// Each names its line, flag or variable.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings = self.intercept_warnings();
        for upstream in &self.upstreams {
            let found = shared_with_everyone(upstream)
                .chain(unknown_credentials_dropped(upstream))
                .chain(foreign_placeholders(upstream))
                .chain(self.dead_routes(upstream))
                .chain(max_wait_without_window(upstream))
                .chain(upstream.collections.iter().filter_map(|it| it.warning(upstream)))
                .chain(self.exposed_credentials(upstream));
            for warning in found {
                if !warnings.contains(&warning) {
                    warnings.push(warning);
                }
            }
        }
        warnings.extend(self.settings_without_effect());
        warnings
    }

    fn dead_routes<'a>(&'a self, upstream: &'a Upstream) -> impl Iterator<Item = String> + 'a {
        let own = upstream.routes.iter().enumerate().filter(|(_, route)| !route.is_of_preset());
        own.filter_map(move |(index, route)| {
            let cause = self.why_dead(upstream, route, upstream.routes.split_at(index).0)?;
            let shown = route.shown.split('?').next().unwrap_or_default();
            Some(format!("{}: the route {shown} can never match: {cause}", route.source))
        })
    }

    fn why_dead(&self, upstream: &Upstream, route: &Route, earlier: &[Route]) -> Option<String> {
        let every = |holds: &dyn Fn(&str) -> bool| route.globs.iter().all(|glob| holds(glob));
        if every(&|glob| glob.split_once('?').is_some_and(|(_, query)| query.contains('='))) {
            return Some("a route matches the path alone, with no query".into());
        }
        let is_taken_by = |routes: &[Route]| {
            every(&|glob| {
                routes.iter().any(|it| it.globs.iter().any(|theirs| theirs == glob))
                    || is_covered(glob, |path| routes.iter().any(|it| it.paths.contains(path)))
            })
        };
        if is_taken_by(earlier) {
            return Some(match earlier.iter().find(|it| is_taken_by(std::slice::from_ref(it))) {
                Some(first) => {
                    format!("{} ({}) comes first; put this one before it", first.shown, first.source)
                }
                None => "the routes before it take all its paths".into(),
            });
        }
        let takes_it = |other: &Upstream| {
            let is_below = |glob: &str| {
                let path = format!("{}{glob}/", upstream.mount);
                path.strip_prefix(&other.mount).is_some_and(|rest| rest.starts_with('/'))
            };
            other.host == upstream.host && other.mount.len() > upstream.mount.len() && every(&is_below)
        };
        let other = self.upstreams.iter().find(|other| takes_it(other))?;
        Some(format!("its paths go to the upstream `{}`, mounted at {}", other.name, other.shown("mount")))
    }

    fn exposed_credentials(&self, upstream: &Upstream) -> Option<String> {
        if !matches!(self.listen, Address::Tcp(address) if !address.ip().to_canonical().is_loopback()) {
            return None;
        }
        let Setting { key, source, .. } = upstream.own_credentials(false)?;
        Some(format!(
            "{source}: whoever can reach {} calls the upstream `{}` with the credentials in `{key}`; \
             listen on loopback, or let only trusted clients reach this address",
            self.listen, upstream.name
        ))
    }
}

impl Upstream {
    /// The key by which the proxy adds credentials. `has_secret` counts `headers` whatever their names.
    pub(in crate::config) fn own_credentials(&self, has_secret: bool) -> Option<&Setting> {
        let is_credential = |name: &str| {
            self.policies().any(|policy| policy.credential_headers.contains(name))
                || SECRET_WORDS.iter().any(|word| name.contains(word))
        };
        let injects = has_secret || self.headers.keys().any(|name| is_credential(name.as_str()));
        let key = if self.auth.is_some() { "auth" } else { "headers" };
        self.settings.iter().find(|it| (injects && it.key == key) || it.key == "client_cert")
    }
}

fn shared_with_everyone(upstream: &Upstream) -> impl Iterator<Item = String> {
    let shared = upstream.policies().filter(|policy| policy.sharing == Sharing::Everyone);
    shared.flat_map(|policy| &policy.settings).filter(|setting| setting.key == "sharing").map(|setting| {
        format!(
            "{}: with `sharing = \"everyone\"` one caller's response is served to all, whatever their credentials",
            setting.source
        )
    })
}

/// Each `max_wait` that applies to no path whose config has a stale-if-error window.
fn max_wait_without_window(upstream: &Upstream) -> Vec<String> {
    fn max_wait(policy: &Policy) -> Option<&Setting> {
        policy.outages.max_wait?;
        policy.settings.iter().find(|setting| setting.key == "max_wait")
    }
    let has_window = |policy: &&Policy| {
        policy.cache
            && !policy.writes
            && policy.lifetimes.stale_if_error.is_some_and(|window| !window.is_zero())
    };
    let in_effect: Vec<_> = upstream.policies().filter(has_window).filter_map(max_wait).collect();
    let idle = upstream.policies().filter_map(max_wait).filter(|setting| !in_effect.contains(setting));
    let warning = |setting: &Setting| {
        format!(
            "{}: `max_wait` needs a stale response to serve, and the upstream `{}` caches nothing there with a \
             `stale_if_error`; it applies only to responses that state stale-if-error themselves",
            setting.source, upstream.name
        )
    };
    idle.map(warning).collect()
}

/// `query_only` drops every other parameter from the key, and so a credential under a name that we do not know.
/// A user who has stated `credential_params`, or whose proxy adds the credentials itself, has thought of that.
fn unknown_credentials_dropped(upstream: &Upstream) -> impl Iterator<Item = String> {
    upstream.policies().filter_map(|policy| {
        let stated = |key| {
            policy.settings.iter().find(|it| it.key == key && !matches!(it.source, Source::Preset(_) | Source::Default))
        };
        let query_only = stated("query_only")?;
        let is_considered = stated("credential_params").is_some()
            || policy.sharing == Sharing::Everyone
            || upstream.own_credentials(false).is_some();
        if is_considered {
            return None;
        }
        Some(format!(
            "{}: `query_only` drops every other parameter from the cache key, so callers whose credential is a \
             parameter with an unknown name would share responses; name it in `credential_params`, or set \
             `credential_params = []` if there is none",
            query_only.source
        ))
    })
}

/// Placeholders as web frameworks write them, `/users/:id` or `/users/<id>`, which match only that very text.
fn foreign_placeholders(upstream: &Upstream) -> impl Iterator<Item = String> {
    let routes = upstream.routes.iter().map(|route| (&route.source, &route.shown));
    let invalidates =
        upstream.policies().flat_map(|policy| &policy.settings).filter(|it| it.key == "invalidates");
    routes.chain(invalidates.map(|it| (&it.source, &it.value))).filter_map(|(source, paths)| {
        paths.split(['/', ',']).find_map(|segment| {
            let name = segment.strip_prefix(':').or_else(|| segment.strip_prefix('<')?.strip_suffix('>'))?;
            // Flask writes `<int:id>`.
            let name = name.rsplit(':').next().filter(|name| !name.is_empty())?;
            Some(format!("{source}: `{segment}` in a path matches only that text; write `{{{name}}}` for any one segment"))
        })
    })
}
