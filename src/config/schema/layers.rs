//! [`Layers`] applies the levels of a policy in order, and turns the resulting [`Draft`] into a [`Policy`].

use std::collections::BTreeSet;
use std::sync::Arc;

use http::Method;

use super::keys::{KeyReader, names, unknown};
use super::policy_keys::{Draft, KEYS};
use super::{builtin, fingerprint, route_keys};
use crate::config::Mode;
use crate::config::error::{ConfigError, Result};
use crate::config::source::node::Node;
use crate::config::validate::conflicts;
use crate::http::fields::ADDRESS_HEADERS;
use crate::http::name_set::NameSet;
use crate::policy::{Policy, RouteLimits, Sharing, Upstream};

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

    /// Makes this the policy of `routes`, a preset's before the user's, and reads their own keys.
    pub fn on_routes<'a>(mut self, routes: impl Iterator<Item = &'a Node>) -> Result<Self> {
        let mut limits = KeyReader::with_defaults(route_keys::KEYS, RouteLimits::default())?;
        let policy = &mut self.0.target.policy;
        for route in routes {
            let globs = route.get("path").map(Node::shown).unwrap_or_default();
            policy.route.extend([&globs, "\n"]);
            for node in route.table()? {
                if limits.read(node)? {
                    limits.target.owner.clone_from(&globs);
                }
            }
        }
        policy.route_limits = limits.target;
        self.0.settings.extend(limits.settings);
        Ok(self)
    }

    /// Applies the level of a route.
    pub fn with_route(&self, table: &[Node], others: &[&str]) -> Result<Self> {
        let mut layers = self.with(table, others)?;
        layers.0.target.route_sets_ttl |= table.iter().any(|node| node.key == "ttl");
        Ok(layers)
    }

    pub fn with_preset_route(&self, table: &[Node], others: &[&str]) -> Result<Self> {
        self.with_route(&self.0.target.mode.of_preset(table), others)
    }

    /// Takes from `preset` alone which calls are reads. `methods` then only picks which of those are cached.
    pub fn reading_as(mut self, preset: &Self) -> Self {
        let draft = &mut self.0.target;
        let theirs = &preset.0.target;
        draft.policy.writes = theirs.policy.writes;
        draft.policy.graphql = theirs.policy.graphql;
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
                || upstream.jwt.is_some()
                || upstream.preset.is_some();
            if overruled { Sharing::PerCaller } else { Sharing::Origin }
        });
        let mut methods = draft.methods();
        let post_is_read = draft.post_is_read.unwrap_or(methods.contains(&Method::POST));
        methods.retain(|method| post_is_read || method != Method::POST);
        self.0.record_computed("methods", methods.iter().map(Method::as_str).collect::<Vec<_>>().join(", "));
        self.0.record_computed("sharing", sharing.name().into());
        let KeyReader { target: mut draft, settings, .. } = self.0;
        let policy = &mut draft.policy;
        policy.sharing = sharing;
        policy.sharing_is_stated = draft.sharing.is_some();
        policy.settings = settings;
        draft.mode.apply_to(policy, draft.route_sets_ttl);
        policy.credential_headers = compile(&[builtin::CREDENTIAL_HEADERS], &draft.credential_headers)?;
        policy.ignore_headers =
            compile(&[builtin::HOP_BY_HOP, builtin::IGNORE_HEADERS], &draft.ignore_headers)?;
        policy.never_negotiated = compile(&[], &draft.ignore_headers)?;
        policy.ignore_cookies = compile(&[builtin::IGNORE_COOKIES], &draft.ignore_cookies)?;
        policy.credential_params = compile(&[builtin::CREDENTIAL_PARAMS], &draft.credential_params)?;
        policy.volatile_headers = compile(&[builtin::VOLATILE_HEADERS], &draft.volatile_headers)?;
        policy.query_only = draft.query_only.as_ref().map(|globs| compile(&[], globs)).transpose()?;
        if !draft.query_ignore.is_empty() {
            policy.query_ignore = Some(compile(&[], &draft.query_ignore)?);
        }
        if !draft.jsonrpc_reads.is_empty() {
            policy.jsonrpc_reads = Some(compile(&[], &draft.jsonrpc_reads)?);
        }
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
