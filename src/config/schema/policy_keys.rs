//! The policy keys. Each sets part of a [`Draft`], which `layers` turns into a [`Policy`].

use std::collections::BTreeSet;

use http::{Method, StatusCode};

use super::keys::{Key, Kind, set};
use crate::config::Mode;
use crate::config::error::Result;
use crate::config::source::node::Node;
use crate::policy::{ErrorWhen, LimitScope, Policy, Redact, SetCookie, Sharing, Source};

pub const KEYS: &[Key<Draft>] = &[
    PolicyKey::new(
        "cache",
        Kind::Boolean,
        "Whether responses are cached. `false` only forwards.",
        |draft, node| set(&mut draft.policy.cache, node.boolean()?),
    )
    .with_default("true"),
    PolicyKey::new(
        "ttl",
        Kind::Duration,
        "How long a successful response is fresh, if it does not say.",
        |draft, node| set(&mut draft.policy.lifetimes.ttl, Some(node.duration()?)),
    ),
    PolicyKey::new(
        "negative_ttl",
        Kind::OrOff(&Kind::Duration),
        "How long a 404 or 410 is fresh, if it does not say.",
        |draft, node| set(&mut draft.policy.lifetimes.negative_ttl, node.unless_off(Node::duration)?),
    ),
    PolicyKey::new(
        "stale_while_revalidate",
        Kind::Duration,
        "How long a stale response is served while it is refreshed.",
        |draft, node| set(&mut draft.policy.lifetimes.stale_while_revalidate, Some(node.duration()?)),
    ),
    PolicyKey::new(
        "stale_if_error",
        Kind::Duration,
        "How long a stale response is served if the upstream fails.",
        |draft, node| set(&mut draft.policy.lifetimes.stale_if_error, Some(node.duration()?)),
    ),
    PolicyKey::new(
        "override_origin",
        Kind::Boolean,
        "Whether the configured lifetimes override the origin's, even `no-store`.",
        |draft, node| set(&mut draft.policy.lifetimes.override_origin, node.boolean()?),
    )
    .with_default("false"),
    PolicyKey::new(
        "keep",
        Kind::Duration,
        "How long an entry is kept after its last stale window ends.",
        |draft, node| set(&mut draft.policy.lifetimes.keep, node.duration()?),
    )
    .with_default("1h"),
    PolicyKey::new(
        "sharing",
        Kind::Choice(&["origin", "per-caller", "everyone"]),
        "Which callers may get the same stored response.",
        |draft, node| set(&mut draft.sharing, Some(node.choice(&Sharing::ALL.map(|it| (it.name(), it)))?)),
    ),
    PolicyKey::new(
        "credential_headers",
        Kind::List,
        "More request headers that are credentials.",
        |draft, node| add(&mut draft.credential_headers, node.header_globs()?),
    )
    .additive(),
    PolicyKey::new(
        "ignore_headers",
        Kind::List,
        "More request headers that do not tell callers apart.",
        |draft, node| add(&mut draft.ignore_headers, node.header_globs()?),
    )
    .additive(),
    PolicyKey::new(
        "ignore_cookies",
        Kind::List,
        "More cookies that are forwarded, but are not credentials.",
        |draft, node| add(&mut draft.ignore_cookies, node.name_globs()?),
    )
    .additive(),
    PolicyKey::new(
        "credential_params",
        Kind::List,
        "More query and form parameters that are credentials.",
        |draft, node| {
            add(
                &mut draft.credential_params,
                node.parameter_globs()?.iter().map(|it| it.to_lowercase()).collect(),
            )
        },
    )
    .additive(),
    PolicyKey::new(
        "volatile_headers",
        Kind::List,
        "More response headers that are not replayed from the cache.",
        |draft, node| add(&mut draft.volatile_headers, node.header_globs()?),
    )
    .additive(),
    PolicyKey::new(
        "set_cookie",
        Kind::Choice(&["strip", "bypass"]),
        "Whether a response that sets a cookie is stored without it, or not stored.",
        |draft, node| {
            set(
                &mut draft.policy.set_cookie,
                node.choice(&[("strip", SetCookie::Strip), ("bypass", SetCookie::Bypass)])?,
            )
        },
    )
    .with_default("strip"),
    PolicyKey::new("methods", Kind::List, "The methods that are cached.", |draft, node| {
        set(&mut draft.methods, Some(methods(node)?))
    }),
    PolicyKey::new(
        "writes",
        Kind::Boolean,
        "Whether every request is a write, whatever its method.",
        |draft, node| set(&mut draft.policy.writes, node.boolean()?),
    )
    .with_default("false"),
    PolicyKey::new(
        "graphql",
        Kind::Boolean,
        "Whether a request is a read only if its GraphQL document is a query.",
        |draft, node| set(&mut draft.policy.graphql, node.boolean()?),
    )
    .with_default("false"),
    PolicyKey::new(
        "cache_streams",
        Kind::Boolean,
        "Whether a complete `text/event-stream` response is stored.",
        |draft, node| set(&mut draft.policy.cache_streams, node.boolean()?),
    )
    .with_default("false"),
    PolicyKey::new(
        "stream_ends_with",
        Kind::List,
        "The last event of a complete stream contains one of these texts.",
        |draft, node| {
            let texts = node.items().iter().map(|text| text.text().map(String::from));
            set(&mut draft.policy.stream_ends_with, texts.collect::<Result<_>>()?)
        },
    ),
    PolicyKey::new(
        "max_key_body",
        Kind::Size,
        "The largest request body that enters a cache key. A larger one is not cached.",
        |draft, node| set(&mut draft.policy.max_key_body, node.size()?),
    )
    .with_default("1MiB"),
    PolicyKey::new(
        "query_only",
        Kind::List,
        "The only query parameters that enter the cache key.",
        |draft, node| set(&mut draft.query_only, Some(node.parameter_globs()?)),
    ),
    PolicyKey::new(
        "query_ignore",
        Kind::List,
        "Query parameters that do not enter the cache key.",
        |draft, node| set(&mut draft.query_ignore, node.parameter_globs()?),
    ),
    PolicyKey::new(
        "query_sort",
        Kind::Boolean,
        "Whether the order of query parameters is ignored.",
        |draft, node| set(&mut draft.policy.query_sort, node.boolean()?),
    )
    .with_default("false"),
    PolicyKey::new(
        "query_round",
        Kind::OrOff(&Kind::Table),
        "Query or form parameters that hold a time, each with the step to which the cache key rounds it down.",
        |draft, node| set(&mut draft.policy.query_round, node.unless_off(Node::rounding_steps)?.unwrap_or_default()),
    ),
    PolicyKey::new(
        "body_sort",
        Kind::Boolean,
        "Whether white space, the order of fields and the multipart boundary of a request's body are ignored.",
        |draft, node| set(&mut draft.policy.body.sort, node.boolean()?),
    )
    .with_default("false"),
    PolicyKey::new(
        "body_ignore",
        Kind::List,
        "JSON pointers or field names of a request's body that do not enter the cache key.",
        |draft, node| set(&mut draft.policy.body.ignore, node.field_pointers()?),
    ),
    PolicyKey::new(
        "body_only",
        Kind::List,
        "The only JSON pointers or field names of a request's body that enter the cache key.",
        |draft, node| set(&mut draft.policy.body.only, Some(node.field_pointers()?)),
    ),
    PolicyKey::new(
        "jsonrpc_reads",
        Kind::List,
        "Globs of the JSON-RPC methods that are reads. Any other call is forwarded uncached.",
        |draft, node| set(&mut draft.jsonrpc_reads, node.parameter_globs()?),
    ),
    PolicyKey::new(
        "key_headers",
        Kind::List,
        "More request headers that enter the cache key.",
        |draft, node| set(&mut draft.policy.key_headers, node.header_names()?),
    ),
    PolicyKey::new(
        "client_directives",
        Kind::Boolean,
        "Whether a request's `Cache-Control` and `Pragma` are obeyed.",
        |draft, node| set(&mut draft.policy.client_directives, node.boolean()?),
    )
    .with_default("true"),
    PolicyKey::new(
        "error_statuses",
        Kind::List,
        "The statuses that count as an upstream failure.",
        |draft, node| set(&mut draft.policy.error_statuses, error_statuses(node)?),
    )
    .with_default("408, 429, 500, 502, 503, 504, 520, 521, 522, 523, 524, 525, 526, 527, 529, 530"),
    PolicyKey::new(
        "error_when",
        Kind::Tables,
        "Conditions that recognize an error by its status, a header or its body.",
        |draft, node| error_when(&mut draft.policy, node),
    ),
    PolicyKey::new(
        "denied_when",
        Kind::Tables,
        "Conditions that recognize an error that means the same as a 401.",
        |draft, node| set(&mut draft.policy.denied_when, node.denial_conditions()?),
    ),
    PolicyKey::new("retries", Kind::Integer, "More attempts for a read that met an error.", |draft, node| {
        set(&mut draft.policy.outages.retries, node.count(0, 100)?)
    })
    .with_default("0"),
    PolicyKey::new(
        "max_wait",
        Kind::OrOff(&Kind::Duration),
        "How long a client waits for a new response before it gets a stale one within stale-if-error.",
        |draft, node| set(&mut draft.policy.outages.max_wait, node.unless_off(Node::duration)?),
    ),
    PolicyKey::new(
        "limit_scope",
        Kind::Choice(&["upstream", "route", "path"]),
        "What a caller's `Retry-After` or spent quota pauses.",
        |draft, node| {
            let scopes = [
                ("upstream", LimitScope::Upstream),
                ("route", LimitScope::Route),
                ("path", LimitScope::Path),
            ];
            set(&mut draft.policy.outages.limit_scope, node.choice(&scopes)?)
        },
    )
    .with_default("upstream"),
    PolicyKey::new(
        "quota_reserve",
        Kind::Fraction,
        "The share of the upstream's quota that refreshes leave for writes and for reads that have no copy.",
        |draft, node| set(&mut draft.policy.outages.quota_reserve, node.inclusive_share()?),
    )
    .with_default("0"),
    PolicyKey::new(
        "invalidates",
        Kind::List,
        "Path globs that are purged when a write on this route succeeds.",
        |draft, node| {
            let paths = if node.items().is_empty() { None } else { Some(node.paths()?) };
            set(&mut draft.policy.invalidates, paths)
        },
    ),
    PolicyKey::new(
        "refresh_ahead",
        Kind::OrOff(&Kind::Fraction),
        "The fraction of its lifetime after which a hit refreshes an entry.",
        |draft, node| set(&mut draft.policy.lifetimes.refresh_ahead, node.unless_off(Node::share)?),
    ),
    PolicyKey::new(
        "adaptive_ttl",
        Kind::OrOff(&Kind::Table),
        "The `min` and `max` between which `ttl` adapts to how often a response changes.",
        |draft, node| set(&mut draft.policy.lifetimes.adaptive_ttl, node.unless_off(Node::adaptive_ttl)?),
    ),
    PolicyKey::new(
        "pages",
        Kind::OrOff(&Kind::Table),
        "How a list is paginated, so that its pages are refreshed together.",
        |draft, node| set(&mut draft.policy.pages, node.unless_off(Node::pages)?),
    ),
    PolicyKey::new(
        "redact",
        Kind::List,
        "More JSON pointers and field names whose values `staleway record` does not write.",
        |draft, node| add_redacted(&mut draft.policy.redact, node),
    )
    .additive(),
];

type PolicyKey = Key<Draft>;

/// A policy, and what can only be settled once every level is known.
#[derive(Clone, Default)]
pub struct Draft {
    pub policy: Policy,
    pub mode: Mode,
    /// Whether `ttl` was given for these very paths, by a route or its tier.
    pub route_sets_ttl: bool,
    pub sharing: Option<Sharing>,
    pub methods: Option<Vec<Method>>,
    /// Whether a POST reads, where a preset says so and `methods` does not.
    pub post_is_read: Option<bool>,
    pub query_only: Option<BTreeSet<String>>,
    pub query_ignore: BTreeSet<String>,
    pub jsonrpc_reads: BTreeSet<String>,
    /// These five are the user's additions.
    pub credential_headers: BTreeSet<String>,
    pub ignore_headers: BTreeSet<String>,
    pub ignore_cookies: BTreeSet<String>,
    pub credential_params: BTreeSet<String>,
    pub volatile_headers: BTreeSet<String>,
}

impl Draft {
    /// The configured methods, or else the default ones.
    pub fn methods(&self) -> Vec<Method> {
        match &self.methods {
            Some(methods) => methods.clone(),
            None if self.policy.graphql => vec![Method::GET, Method::HEAD, Method::POST],
            None => vec![Method::GET, Method::HEAD],
        }
    }
}

fn add(list: &mut BTreeSet<String>, globs: Vec<String>) -> Result<()> {
    list.extend(globs);
    Ok(())
}

fn add_redacted(redact: &mut Redact, node: &Node) -> Result<()> {
    for word in node.words()? {
        let text = word.text()?;
        if text.contains('/') {
            redact.pointers.extend(word.field_pointers()?);
        } else if text.contains('*') {
            return Err(
                word.invalid("is not a field name: `*` stands only for one whole segment of a pointer")
            );
        } else {
            redact.names.push(text.into());
        }
    }
    Ok(())
}

fn methods(node: &Node) -> Result<Vec<Method>> {
    let mut names = BTreeSet::new();
    for word in node.words()? {
        match word.text()?.to_ascii_uppercase().as_str() {
            "GET" => names.extend(["GET".to_owned(), "HEAD".to_owned()]),
            name @ ("HEAD" | "POST" | "QUERY") => {
                names.insert(name.to_owned());
            }
            _ => return Err(word.invalid("cannot be cached; only GET, HEAD, POST and QUERY can")),
        }
    }
    if names.is_empty() {
        return Err(node.error("the list is empty; to cache nothing set `cache = false`"));
    }
    Ok(names.iter().filter_map(|name| name.parse().ok()).collect())
}

/// A preset that says nothing of successful responses leaves the conditions of `[defaults]` in force.
fn error_when(policy: &mut Policy, node: &Node) -> Result<()> {
    let conditions = node.error_conditions()?;
    let is_about_failures = |it: &ErrorWhen| it.status.is_some_and(|status| !status.is_success());
    if !matches!(node.source, Source::Preset(_)) || !conditions.iter().all(is_about_failures) {
        policy.error_when.clear();
    }
    policy.error_when.extend(conditions);
    Ok(())
}

fn error_statuses(node: &Node) -> Result<Vec<StatusCode>> {
    let status = |word: &Node| {
        let status = word.text()?.parse::<StatusCode>().ok();
        let status = status.filter(|status| matches!(status.as_u16(), 302 | 303 | 307 | 400..=599));
        status.ok_or_else(|| word.invalid("is not a status from 400 to 599, or 302, 303 or 307"))
    };
    let statuses: BTreeSet<_> = node.words()?.iter().map(status).collect::<Result<_>>()?;
    Ok(statuses.into_iter().collect())
}
