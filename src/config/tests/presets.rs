//! Tiers and presets among the levels of a policy.

use super::{load, with_keys};
use crate::policy::Policy;

/// The value and its source.
fn origin_of(policy: &Policy, key: &str) -> String {
    let setting = policy.settings.iter().find(|setting| setting.key == key).unwrap();
    format!("{} from {}", setting.value, setting.source)
}

#[test]
fn each_of_the_six_levels_overrides_the_one_before() {
    let levels = [
        ("defaults.ttl", "1s", "1s from --set defaults.ttl"),
        ("preset", "graphql", "1m from preset graphql"),
        ("tier", "a", "3s from line 1 (tier a)"),
        ("ttl", "4s", "4s from --set ttl"),
        ("routes", "{ path = '/r', tier = 'b' }", "5s from line 2 (tier b)"),
        ("routes", "{ path = '/r', ttl = '6s', tier = 'b' }", "6s from --set routes"),
    ];
    let file = "tiers.a.ttl = '3s'\ntiers.b.ttl = '5s'\nupstreams.api.url = 'http://origin.test'";
    let mut pairs = Vec::new();
    for (key, value, expected) in levels {
        pairs.push((key, value));
        assert_eq!(origin_of(load(file, &pairs).unwrap().upstreams[0].policy_for("/r"), "ttl"), expected);
    }
}

#[test]
fn a_tier_is_checked_though_nothing_uses_it() {
    for (keys, cause) in [("tll = 1", "did you mean `ttl`?"), ("tier = 'a'", "cannot name another tier")] {
        let error = with_keys(&format!("[tiers.a]\n{keys}")).unwrap_err().to_string();
        assert!(error.starts_with("line 4: ") && error.contains(cause), "{error}");
    }
}

#[test]
fn a_preset_is_enough_to_make_an_upstream() {
    for (name, url) in [
        ("github", "https://api.github.com"),
        ("slack", "https://slack.com"),
        ("langfuse", "https://cloud.langfuse.com"),
        ("OpenAI", "https://api.openai.com"),
        ("anthropic", "https://api.anthropic.com"),
    ] {
        let config = load("", &[("ttl", "5s"), ("preset", name)]).unwrap();
        assert_eq!(config.upstreams[0].shown("url"), url);
        assert!(config.upstreams[0].policies().all(|it| origin_of(it, "ttl") == "5s from --set ttl"));
    }
}

#[test]
fn a_route_of_the_user_keeps_the_keys_of_the_presets_route() {
    let config = with_keys("preset = 'github'\nroutes = [{ path = '/**', ttl = '9s' }]").unwrap();
    let policy = config.upstreams[0].policy_for("/graphql");
    assert_eq!(origin_of(policy, "ttl"), "9s from line 4");
    assert!(policy.graphql && policy.post_is_read && !policy.error_when.is_empty());
    assert!(config.upstreams[0].policy_for("/user").error_when.iter().all(|it| it.status.is_some()));
}

#[test]
fn defaults_do_not_change_what_a_preset_reads() {
    let defaults = "[defaults]\nmethods = 'GET, POST'\nwrites = true\ngraphql = true";
    let config = with_keys(&format!("preset = 'github'\n{defaults}")).unwrap();
    let policy = config.upstreams[0].policy_for("/user/repos");
    assert!(!policy.post_is_read && !policy.writes && !policy.graphql);
    assert_eq!(origin_of(policy, "writes"), "false from default");
}

#[test]
fn completions_are_on_only_where_the_user_plainly_says_so() {
    for (keys, cached) in [
        ("ttl = 1\nmethods = 'GET, POST'", false),
        ("routes = [{ path = '/**', ttl = 1 }]", false),
        ("cache = false\nroutes = [{ path = '/v1/chat/completions', ttl = 1 }]", false),
        ("cache = true", true),
        ("routes = [{ path = '/v1/chat/*', cache = true }]", true),
        ("routes = [{ path = '/v1/chat/*', methods = 'POST' }]", true),
        ("routes = [{ path = '/v1/chat/completions', ttl = 1 }]", true),
    ] {
        let config = with_keys(&format!("preset = 'openai'\n{keys}")).unwrap();
        assert_eq!(config.upstreams[0].policy_for("/v1/chat/completions").cache, cached, "{keys}");
    }
}

#[test]
fn one_level_may_take_back_what_another_said() {
    with_keys("cache = false\nttl = 1\nroutes = [{ path = '/a', cache = true }]").unwrap();
    with_keys("ttl = 1\nroutes = [{ path = '/a', cache = false }]").unwrap();
    load(&format!("{}cache = false", super::UPSTREAM), &[("ttl", "1")]).unwrap();
}
