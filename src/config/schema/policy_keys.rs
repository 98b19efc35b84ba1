//! The policy keys, and how their levels add up to a [`Policy`].

use std::collections::BTreeSet;
use std::sync::Arc;

use http::{Method, StatusCode};

use super::keys::{Key, KeyReader, names, set, unknown};
use super::{builtin, fingerprint};
use crate::config::Mode;
use crate::config::error::{ConfigError, Result};
use crate::config::source::node::Node;
use crate::config::validate::conflicts;
use crate::http::fields::ADDRESS_HEADERS;
use crate::http::name_set::NameSet;
use crate::policy::{Policy, SetCookie, Sharing, Upstream};

pub const KEYS: &[Key<Draft>] = &[
    PolicyKey::new("cache", |d, n| set(&mut d.policy.cache, n.boolean()?)).or("true"),
    PolicyKey::new("ttl", |d, n| set(&mut d.policy.lifetimes.ttl, Some(n.duration()?)))
        .shown_by(Node::shown_duration),
    PolicyKey::new("negative_ttl", |d, n| {
        set(&mut d.policy.lifetimes.negative_ttl, n.unless_off(Node::duration)?)
    })
    .shown_by(Node::shown_duration),
    PolicyKey::new("stale_while_revalidate", |d, n| {
        set(&mut d.policy.lifetimes.stale_while_revalidate, Some(n.duration()?))
    })
    .shown_by(Node::shown_duration),
    PolicyKey::new("stale_if_error", |d, n| set(&mut d.policy.lifetimes.stale_if_error, Some(n.duration()?)))
        .shown_by(Node::shown_duration),
    PolicyKey::new("override_origin", |d, n| set(&mut d.policy.lifetimes.override_origin, n.boolean()?))
        .or("false"),
    PolicyKey::new("keep", |d, n| set(&mut d.policy.lifetimes.keep, n.duration()?))
        .or("1h")
        .shown_by(Node::shown_duration),
    PolicyKey::new("sharing", |d, n| {
        set(&mut d.sharing, Some(n.choice(&Sharing::ALL.map(|it| (it.name(), it)))?))
    }),
    PolicyKey::new("credential_headers", |d, n| add(&mut d.credential_headers, n.header_globs()?)).adding(),
    PolicyKey::new("ignore_headers", |d, n| add(&mut d.ignore_headers, n.header_globs()?)).adding(),
    PolicyKey::new("ignore_cookies", |d, n| add(&mut d.ignore_cookies, n.name_globs()?)).adding(),
    PolicyKey::new("credential_params", |d, n| {
        add(&mut d.credential_params, n.parameter_globs()?.iter().map(|it| it.to_lowercase()).collect())
    })
    .adding(),
    PolicyKey::new("volatile_headers", |d, n| add(&mut d.volatile_headers, n.header_globs()?)).adding(),
    PolicyKey::new("set_cookie", |d, n| {
        set(
            &mut d.policy.set_cookie,
            n.choice(&[("strip", SetCookie::Strip), ("bypass", SetCookie::Bypass)])?,
        )
    })
    .or("strip"),
    PolicyKey::new("methods", |d, n| set(&mut d.methods, Some(methods(n)?))),
    PolicyKey::new("writes", |d, n| set(&mut d.policy.writes, n.boolean()?)).or("false"),
    PolicyKey::new("graphql", |d, n| set(&mut d.policy.graphql, n.boolean()?)).or("false"),
    PolicyKey::new("cache_streams", |d, n| set(&mut d.policy.cache_streams, n.boolean()?)).or("false"),
    PolicyKey::new("stream_ends_with", |d, n| {
        let texts = n.items().iter().map(|text| text.text().map(String::from));
        set(&mut d.policy.stream_ends_with, texts.collect::<Result<_>>()?)
    }),
    PolicyKey::new("max_key_body", |d, n| set(&mut d.policy.max_key_body, n.size()?)).or("1MiB"),
    PolicyKey::new("query_only", |d, n| set(&mut d.query_only, Some(n.parameter_globs()?))),
    PolicyKey::new("query_ignore", |d, n| set(&mut d.query_ignore, n.parameter_globs()?)),
    PolicyKey::new("query_sort", |d, n| set(&mut d.policy.query_sort, n.boolean()?)).or("false"),
    PolicyKey::new("key_headers", |d, n| set(&mut d.policy.key_headers, n.header_names()?)),
    PolicyKey::new("client_directives", |d, n| set(&mut d.policy.client_directives, n.boolean()?)).or("true"),
    PolicyKey::new("error_statuses", |d, n| set(&mut d.policy.error_statuses, error_statuses(n)?))
        .or("408, 429, 500, 502, 503, 504, 529"),
    PolicyKey::new("error_when", |d, n| set(&mut d.policy.error_when, n.conditions()?)),
    PolicyKey::new("denied_when", |d, n| set(&mut d.policy.denied_when, n.conditions()?)),
    PolicyKey::new("invalidates", |d, n| {
        set(&mut d.policy.invalidates, (!n.items().is_empty()).then(|| n.paths()).transpose()?)
    }),
    PolicyKey::new("refresh_ahead", |d, n| {
        set(&mut d.policy.lifetimes.refresh_ahead, n.unless_off(Node::share)?)
    }),
    PolicyKey::new("adaptive_ttl", |d, n| {
        set(&mut d.policy.lifetimes.adaptive_ttl, n.unless_off(Node::adaptive_ttl)?)
    }),
    PolicyKey::new("pages", |d, n| set(&mut d.policy.pages, n.unless_off(Node::pages)?)),
];

type PolicyKey = Key<Draft>;

/// A policy, and what can only be settled once every level is known.
#[derive(Clone, Default)]
pub struct Draft {
    pub policy: Policy,
    pub mode: Mode,
    sharing: Option<Sharing>,
    methods: Option<Vec<Method>>,
    /// Whether a POST reads, where a preset says so and `methods` does not.
    post_is_read: Option<bool>,
    pub query_only: Option<BTreeSet<String>>,
    pub query_ignore: BTreeSet<String>,
    /// These five are the user's additions.
    pub credential_headers: BTreeSet<String>,
    pub ignore_headers: BTreeSet<String>,
    pub ignore_cookies: BTreeSet<String>,
    pub credential_params: BTreeSet<String>,
    pub volatile_headers: BTreeSet<String>,
}

impl Draft {
    fn methods(&self) -> Vec<Method> {
        let usual =
            [Method::GET, Method::HEAD].into_iter().chain(self.policy.graphql.then_some(Method::POST));
        self.methods.clone().unwrap_or_else(|| usual.collect())
    }
}

fn add(list: &mut BTreeSet<String>, globs: Vec<String>) -> Result<()> {
    list.extend(globs);
    Ok(())
}

fn methods(node: &Node) -> Result<Vec<Method>> {
    let mut names = BTreeSet::new();
    for word in node.words()? {
        match word.text()?.to_ascii_uppercase().as_str() {
            "GET" => names.extend(["GET".to_owned(), "HEAD".to_owned()]),
            name @ ("HEAD" | "POST" | "QUERY") => drop(names.insert(name.to_owned())),
            _ => return Err(word.invalid("cannot be cached; only GET, HEAD, POST and QUERY can")),
        }
    }
    if names.is_empty() {
        return Err(node.error("the list is empty; to cache nothing set `cache = false`"));
    }
    Ok(names.iter().filter_map(|name| name.parse().ok()).collect())
}

fn error_statuses(node: &Node) -> Result<Vec<StatusCode>> {
    let status = |word: &Node| {
        let status = word.text()?.parse::<StatusCode>().ok();
        let status = status.filter(|status| status.is_client_error() || status.is_server_error());
        status.ok_or_else(|| word.invalid("is not a status from 400 to 599"))
    };
    let statuses: BTreeSet<_> = node.words()?.iter().map(status).collect::<Result<_>>()?;
    Ok(statuses.into_iter().collect())
}

/// The levels applied so far.
#[derive(Clone)]
pub struct Layers(KeyReader<Draft>);

impl Layers {
    pub fn new() -> Result<Self> {
        KeyReader::with_defaults(KEYS, Draft::default()).map(Self)
    }

    pub fn in_mode(mode: Mode) -> Result<Self> {
        let mut layers = Self::new()?.with(&mode.policy(), &[])?;
        layers.0.target.mode = mode;
        Ok(layers)
    }

    pub fn with_preset(&self, table: &[Node], others: &[&str]) -> Result<Self> {
        self.with(&self.0.target.mode.of_preset(table), others)
    }

    /// Applies one more level. `others` are the keys of that table that its own reader takes.
    pub fn with(&self, table: &[Node], others: &[&str]) -> Result<Self> {
        let mut reader = self.0.clone();
        for node in table.iter().filter(|node| !others.contains(&node.key.as_str())) {
            if !reader.read(node)? {
                return Err(unknown(
                    node,
                    others.iter().copied().chain(names(KEYS).map(|name| name as &str)),
                ));
            }
        }
        Ok(Self(reader))
    }

    /// Takes from `preset` alone which calls are reads. `methods` then only picks which of those are cached.
    pub fn reading_as(mut self, preset: &Self) -> Self {
        let (draft, theirs) = (&mut self.0.target, &preset.0.target);
        (draft.policy.writes, draft.policy.graphql) = (theirs.policy.writes, theirs.policy.graphql);
        draft.post_is_read = Some(theirs.methods().contains(&Method::POST));
        for setting in preset.0.settings.iter().filter(|it| matches!(it.key, "writes" | "graphql")) {
            self.0.record(setting.key, setting.value.clone(), &setting.source);
        }
        self
    }

    pub fn finish(mut self, upstream: &Upstream) -> Result<Arc<Policy>> {
        let draft = &self.0.target;
        let sharing = draft.sharing.unwrap_or_else(|| {
            let lifetimes = &draft.policy.lifetimes;
            // Once we overrule the origin, its headers no longer say what is safe to share.
            let overruled = lifetimes.ttl.is_some()
                || lifetimes.override_origin
                || !upstream.headers.is_empty()
                || upstream.preset.is_some();
            if overruled { Sharing::PerCaller } else { Sharing::Origin }
        });
        let mut methods = draft.methods();
        let post_is_read = draft.post_is_read.unwrap_or(methods.contains(&Method::POST));
        methods.retain(|method| post_is_read || method != Method::POST);
        self.0.settle("methods", methods.iter().map(Method::as_str).collect::<Vec<_>>().join(", "));
        self.0.settle("sharing", sharing.name().into());
        let KeyReader { target: mut draft, settings, .. } = self.0;
        let policy = &mut draft.policy;
        (policy.sharing, policy.sharing_is_stated) = (sharing, draft.sharing.is_some());
        policy.settings = settings;
        draft.mode.apply_to(policy);
        policy.credential_headers = compile(&[builtin::CREDENTIAL_HEADERS], &draft.credential_headers)?;
        policy.ignore_headers =
            compile(&[builtin::HOP_BY_HOP, builtin::IGNORE_HEADERS], &draft.ignore_headers)?;
        policy.ignore_cookies = compile(&[builtin::IGNORE_COOKIES], &draft.ignore_cookies)?;
        policy.credential_params = compile(&[builtin::CREDENTIAL_PARAMS], &draft.credential_params)?;
        policy.volatile_headers = compile(&[builtin::VOLATILE_HEADERS], &draft.volatile_headers)?;
        policy.query_only = draft.query_only.as_ref().map(|globs| compile(&[], globs)).transpose()?;
        policy.query_ignore =
            Some(compile(&[], &draft.query_ignore)?).filter(|_| !draft.query_ignore.is_empty());
        policy.keys_on_address = ADDRESS_HEADERS.iter().any(|name| {
            policy.credential_headers.contains(name) || policy.key_headers.iter().any(|keyed| keyed == name)
        });
        policy.post_is_read = post_is_read;
        policy.methods = methods;
        policy.hash = fingerprint::hash(policy, draft.mode);
        draft.policy.key_seed = fingerprint::key_seed(upstream, &draft);
        conflicts::in_lists(&draft)?;
        Ok(Arc::new(draft.policy))
    }
}

fn compile(builtin: &[&[&str]], added: &BTreeSet<String>) -> Result<NameSet> {
    let globs = builtin.iter().copied().flatten().copied().chain(added.iter().map(String::as_str));
    NameSet::new(globs).map_err(|error| ConfigError::new(format!("cannot compile globs: {}", error.kind())))
}
