//! The defaults of `staleway dev`. A [`Mode`] sets them at load, so the cache itself sees only policy fields.

use std::time::Duration;

use super::Address;
use super::error::Result;
use super::source::node::{Node, Value};
use crate::policy::{Policy, Source};

/// Where recordings go unless `--disk` moves them.
pub const RECORDINGS: &str = ".staleway";

const POLICY: [(&str, &str); 5] = [
    ("ttl", "10m"),
    ("stale_while_revalidate", "forever"),
    ("stale_if_error", "forever"),
    ("override_origin", "true"),
    ("keep", "forever"),
];

/// What the process is for. No key sets it: the command does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Serve,
    Record,
    /// Never contacts an upstream.
    Offline,
    /// `staleway record`, and `replay --record-missing`.
    TestRecord,
    /// `staleway replay`, which never contacts an upstream either.
    TestReplay,
}

impl Mode {
    pub fn is_dev(self) -> bool {
        matches!(self, Self::Record | Self::Offline)
    }

    /// Whether recordings for tests take the place of the cache.
    pub fn is_test(self) -> bool {
        matches!(self, Self::TestRecord | Self::TestReplay)
    }

    /// Sets the policy fields that no config key controls.
    pub(super) fn apply_to(self, policy: &mut Policy, route_sets_ttl: bool) {
        let source_of = |key| policy.settings.iter().find(|it| it.key == key).map(|it| &it.source);
        let has_default_ttl = source_of("ttl") == Some(&source()) && policy.lifetimes.adaptive_ttl.is_none();
        policy.write_marks_upstream = self.is_dev() && source_of("invalidates").is_none();
        policy.ttl_follows_changes = has_default_ttl;
        policy.assets_follow_origin = self.is_dev() && policy.lifetimes.override_origin && !route_sets_ttl;
        policy.offline = matches!(self, Self::Offline | Self::TestReplay);
        policy.relays_errors = self.is_test();
        policy.records_uncacheable = self.is_dev();
        policy.single_user = self.is_dev();
        policy.refetches_logins = self.is_dev();
        policy.soft_purges_on_write = self.is_dev();
        if policy.offline {
            // Nothing newer can be fetched, however a client asks for it.
            policy.client_directives = false;
        }
    }

    /// The level of policy before `[defaults]`.
    pub(super) fn policy(self) -> Vec<Node> {
        if !self.is_dev() {
            return Vec::new();
        }
        POLICY.iter().map(|(key, value)| node(key, Value::literal(*value))).collect()
    }

    /// A preset's keys, without those that would let a recording expire.
    pub(super) fn of_preset(self, table: &[Node]) -> Vec<Node> {
        let expires = |node: &Node| self.is_dev() && matches!(&*node.key, "stale_if_error" | "keep");
        table.iter().filter(|node| !expires(node)).cloned().collect()
    }

    /// Sets the process keys that the user has left out.
    pub(super) fn complete(self, root: &mut Vec<Node>) {
        if self.is_dev() {
            set_if_absent(root, &["access_log"], "true");
            set_if_absent(root, &["admin", "show_bodies"], "true");
            set_if_absent(root, &["store", "disk", "path"], RECORDINGS);
        }
        if self.is_test() {
            // Nothing is cached, so a config that is shared with the proxy must not open a store or fetch by itself.
            remove(root, &["store", "disk"]);
            remove(root, &["store", "redis"]);
            remove(root, &["upstreams", "*", "jwt"]);
            remove(root, &["upstreams", "*", "warm"]);
        }
    }
}

fn source() -> Source {
    Source::Flag("staleway dev".into())
}

fn node(key: &str, value: Value) -> Node {
    Node::new(key, &source(), value)
}

/// `*` in `path` stands for any key.
fn remove(table: &mut Vec<Node>, path: &[&str]) {
    match path {
        [] => {}
        [key] => table.retain(|entry| entry.key != *key),
        [key, below @ ..] => {
            for entry in table.iter_mut().filter(|entry| *key == "*" || entry.key == *key) {
                if let Value::Table(inner) = &mut entry.value {
                    remove(inner, below);
                }
            }
        }
    }
}

fn set_if_absent(table: &mut Vec<Node>, path: &[&str], text: &str) {
    let Some((key, below)) = path.split_first() else { return };
    if table.iter().all(|entry| entry.key != *key) {
        table.push(node(key, if below.is_empty() { Value::literal(text) } else { Value::Table(Vec::new()) }));
    }
    if let Some(Node { value: Value::Table(inner), .. }) = table.iter_mut().find(|entry| entry.key == *key) {
        set_if_absent(inner, below, text);
    }
}

/// The value of a flag that has no config key. It is parsed, and its errors are worded, like a key's.
pub struct FlagValue(Node);

impl FlagValue {
    pub fn new(name: &str, text: &str, source: &Source) -> Self {
        Self(Node::new(name, source, Value::literal(text)))
    }

    pub fn boolean(&self) -> Result<bool> {
        self.0.boolean()
    }

    pub fn address(&self) -> Result<Address> {
        self.0.address()
    }

    pub fn duration(&self) -> Result<Duration> {
        self.0.duration()
    }

    /// `complaint` continues the sentence: "is not a size".
    pub fn parse<T>(&self, parse: impl Fn(&str) -> Option<T>, complaint: &str) -> Result<T> {
        parse(self.0.text()?).ok_or_else(|| self.0.invalid(complaint))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Inputs;
    use crate::model::FOREVER;

    #[test]
    fn no_preset_lets_a_recording_lapse() {
        for (preset, _) in crate::config::source::presets::ALL {
            let text = format!("[upstreams.api]\nurl = 'http://api.test'\npreset = '{preset}'");
            let config = Inputs { mode: Mode::Record, ..Inputs::default() }.load_text(&text).unwrap();
            for lifetimes in config.upstreams[0].policies().map(|policy| &policy.lifetimes) {
                assert_eq!((lifetimes.stale_if_error, lifetimes.keep), (Some(FOREVER), FOREVER), "{preset}");
            }
        }
    }
}
