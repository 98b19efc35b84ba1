//! How levels add up, and what the digests depend on.

use std::collections::HashSet;

use super::{UPSTREAM, environment, load, with_keys};
use crate::config::{Inputs, Target};
use crate::policy::{Policy, Sharing, Source};

const LEVELS: &str = "
[defaults]
ttl = 1
keep = 9
ignore_headers = 'x-a'
[upstreams.api]
url = 'http://origin.test'
ttl = 2
routes = [{ path = '/a/**', ttl = 3, ignore_headers = 'x-b' }, { path = '/**/b', ttl = 4 }]
";

#[test]
fn each_level_overrides_the_last_and_lists_add_up() {
    let upstream = &load(LEVELS, &[]).unwrap().upstreams[0];
    let ttl = |path| upstream.policy_for(path).lifetimes.ttl.unwrap().as_secs();
    assert_eq!([ttl("/"), ttl("/a"), ttl("/a/b"), ttl("/c/b")], [2, 3, 3, 4]);
    let route = upstream.policy_for("/a");
    assert!(["x-a", "x-b", "user-agent"].iter().all(|name| route.ignore_headers.contains(name)));
    assert!(!upstream.policy.ignore_headers.contains("x-b"));
    let keep = route.settings.iter().find(|setting| setting.key == "keep").unwrap();
    assert_eq!((&*keep.value, &keep.source), ("9s", &Source::File { path: None, line: 4 }));
}

#[test]
fn a_bare_key_is_set_on_every_upstream_and_routes_still_win() {
    let keys = [("ttl", "7"), ("upstreams.b.url", "http://b.test"), ("upstreams.b.mount", "/b")];
    let config = load(LEVELS, &keys).unwrap();
    let ttl = |index: usize, path| config.upstreams[index].policy_for(path).lifetimes.ttl.unwrap().as_secs();
    assert_eq!([ttl(0, "/"), ttl(1, "/"), ttl(1, "/a")], [7, 7, 3]);
}

#[test]
fn a_flag_replaces_one_header_in_any_letter_case() {
    let config = load(&format!("{UPSTREAM}headers = {{ X-A = '1', X-B = '2' }}"), &[("headers.x-a", "3")]);
    let headers = &config.unwrap().upstreams[0].headers;
    assert_eq!((headers.len(), &headers["x-a"]), (2, &"3".parse().unwrap()));
}

#[test]
fn a_url_replaces_the_one_on_its_mount_or_adds_an_upstream() {
    let target = |text: &str| Target { text: text.into(), source: Source::Default };
    let targets = vec![target("http://new.test/a=b"), target("/api/=http://other.test")];
    let config = Inputs { targets, ..Inputs::default() }.build(LEVELS, &environment).unwrap();
    let found: Vec<_> =
        config.upstreams.iter().map(|it| (&*it.name, it.shown("url"), it.routes.len())).collect();
    assert_eq!(found, [("api-2", "http://other.test", 0), ("api", "http://new.test/a=b", 2)]);
}

#[test]
fn upstreams_are_tried_by_host_then_longest_mount() {
    let text = "[upstreams]
        root = { url = 'http://o.test' }
        long = { url = 'http://o.test', mount = '/a/b' }
        host = { url = 'http://o.test', host = 'h' }
        port = { url = 'http://o.test', host = 'h:81' }
        short = { url = 'http://o.test', mount = '/a' }";
    let names: Vec<_> = load(text, &[]).unwrap().upstreams.iter().map(|it| it.name.to_string()).collect();
    assert_eq!(names, ["port", "host", "long", "short", "root"]);
}

#[test]
fn sharing_is_per_caller_where_the_origin_is_overruled() {
    for keys in ["ttl = 1", "override_origin = true", "headers = { A = '1' }", "[defaults]\nttl = 1"] {
        assert_eq!(Policy::from_toml(keys).sharing, Sharing::PerCaller, "{keys}");
    }
    for keys in ["", "stale_if_error = 1", "override_origin = false", "ttl = 1\nsharing = 'origin'"] {
        assert_eq!(Policy::from_toml(keys).sharing, Sharing::Origin, "{keys}");
    }
    let upstream = &with_keys("routes = [{ path = '/a', ttl = 1 }]").unwrap().upstreams[0];
    assert_eq!(
        [upstream.policy_for("/a").sharing, upstream.policy.sharing],
        [Sharing::PerCaller, Sharing::Origin]
    );
}

#[test]
fn no_header_that_can_name_a_caller_is_ignored() {
    let ignored = &Policy::from_toml("").ignore_headers;
    let callers =
        ["x-forwarded-user", "x-forwarded-client-cert", "x-amz-security-token", "x-envoy-peer-metadata"];
    for name in callers.iter().chain(crate::config::schema::builtin::CREDENTIAL_HEADERS) {
        assert!(!ignored.contains(name), "{name}");
    }
    assert!(
        ["x-forwarded-for", "x-b3-traceid", "accept-language", "te"]
            .iter()
            .all(|name| ignored.contains(name))
    );
}

#[test]
fn the_seed_follows_what_a_key_means_and_the_stamp_follows_lifetimes() {
    let policy = |pair: (&str, &str)| {
        load(UPSTREAM, &[("sharing", "everyone"), pair]).unwrap().upstreams[0].policy.clone()
    };
    let plain = policy(("preserve_host", "false"));
    let meanings = [
        ("url", "https://origin.test"),
        ("url", "http://origin.test/v2"),
        ("mount", "/a"),
        ("host", "a"),
        ("preserve_host", "true"),
        ("sharing", "origin"),
        ("sharing", "per-caller"),
        ("credential_headers", "a"),
        ("ignore_headers", "a"),
        ("ignore_cookies", "a"),
        ("headers.a", "bc"),
        ("headers.ab", "c"),
    ];
    let seeds: HashSet<_> =
        meanings.iter().map(|pair| policy(*pair).key_seed).chain([plain.key_seed]).collect();
    assert_eq!(seeds.len(), meanings.len() + 1);
    assert_eq!(policy(("headers.Authorization", "rotated")).key_seed, plain.key_seed);

    let lifetimes =
        ["ttl", "stale_while_revalidate", "stale_if_error", "keep", "error_statuses"].map(|key| (key, "500"));
    for pair in lifetimes.into_iter().chain([("override_origin", "true")]) {
        assert_eq!(policy(pair).key_seed, plain.key_seed, "{pair:?}");
        assert_ne!(policy(pair).hash, plain.hash, "{pair:?}");
    }
}

#[test]
fn the_seed_is_a_stable_format() {
    let bytes = b"\x08\0\0\0\0\0\0\0upstream\x04\0\0\0\0\0\0\0test\x03\0\0\0\0\0\0\0url\x12\0\0\0\0\0\0\0http://origin.test";
    assert_eq!(Policy::from_toml("").key_seed, blake3::derive_key("staleway key seed 1", bytes));
}
