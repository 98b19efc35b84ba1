//! What earns a warning, and what looks alike and does not.

use super::{SECRET, UPSTREAM, load, with_keys};

#[test]
fn sharing_with_everyone_is_named_once_for_each_line() {
    let config = with_keys("sharing = 'everyone'\npreset = 'slack'").unwrap();
    assert!(
        matches!(&config.warnings()[..], [only] if only.starts_with("line 3: ") && only.contains("everyone"))
    );
    assert_eq!(with_keys("ttl = 1").unwrap().warnings(), [""; 0]);
}

#[test]
fn a_route_is_dead_only_if_all_its_paths_are_taken() {
    for (first, second, is_dead) in [
        ("'/**'", "'/a/b'", true),
        ("'/a/**'", "['/a', '/a/*/c/**']", true),
        ("['/a', '/b']", "'/{a,b}'", true),
        ("'/v[12]'", "'/v[12]'", true),
        ("'/other'", "'/search?q=*'", true),
        ("'/a/{id}'", "'/a/b'", true),
        ("'/a/id'", "'/a/{id}'", false),
        ("'/a/*'", "'/a/**'", false),
        ("['/a', '/a/*', '/a/*/*']", "'/a/**'", false),
        ("'/a/?'", "'/a/*'", false),
        ("'/a'", "'/{a,b}'", false),
        ("'/a/**'", "['/a/b', '/c']", false),
    ] {
        let config = with_keys(&format!("routes = [{{ path = {first} }},\n{{ path = {second} }}]")).unwrap();
        let warned =
            config.warnings().iter().any(|it| it.starts_with("line 4: ") && it.contains("never match"));
        assert_eq!(warned, is_dead, "{first}, then {second}");
    }
}

#[test]
fn a_route_below_another_mount_is_dead() {
    let keys =
        "routes = [{ path = '/b/**' }, { path = '/bc' }]\n[upstreams.b]\nurl = 'http://b.test'\nmount = '/b'";
    assert!(matches!(&with_keys(keys).unwrap().warnings()[..], [only] if only.contains("the upstream `b`")));
}

#[test]
fn injected_credentials_matter_on_a_public_listener_alone() {
    for (listen, header, count) in [
        (":8080", "headers.Authorization", 1),
        ("[::]:8080", "headers.X-Shop-Secret", 1),
        (":8080", "headers.Accept", 0),
        ("[::1]:8080", "headers.Authorization", 0),
    ] {
        let warnings = load(UPSTREAM, &[("listen", listen), (header, SECRET)]).unwrap().warnings();
        assert_eq!(warnings.len(), count, "{listen} {header}");
        assert!(!warnings.concat().contains(SECRET));
    }
}

#[test]
fn a_collection_that_cannot_work_is_named() {
    let rest = "collections = [{ path = '/u', item = '/u/{id}' }]";
    for (keys, cause) in [
        (format!("{rest}\nroutes = [{{ path = '/u', cache = false }}]"), "`cache = false`"),
        (format!("{rest}\npreset = 'slack'"), "is a write"),
        (format!("{rest}\nmethods = ['GET', 'POST']"), "makes a read"),
        ("collections = [{ path = '/t/{team}/u', item = '/t/{t}/u/{id}' }]".into(), "lacks {team}"),
    ] {
        let warnings = with_keys(&keys).unwrap().warnings();
        assert!(
            matches!(&warnings[..], [it] if it.starts_with("line 3: ") && it.contains(cause)),
            "{warnings:?}"
        );
    }
    for keys in [rest, "preset = 'github'\ncache = false"] {
        assert_eq!(with_keys(keys).unwrap().warnings(), [""; 0]);
    }
}

#[test]
fn max_wait_is_named_if_no_path_has_a_stale_if_error() {
    for (keys, count) in [
        ("ttl = 1", 1),
        ("stale_if_error = 0", 1),
        ("routes = [{ path = '/a', stale_if_error = 60 }]", 0),
        ("preset = 'github'", 0),
    ] {
        let warnings = with_keys(&format!("max_wait = '1s'\n{keys}")).unwrap().warnings();
        assert_eq!(warnings.len(), count, "{keys}");
        assert!(warnings.iter().all(|warning| warning.starts_with("line 3: `max_wait`")));
    }
}

#[test]
fn a_setting_that_misleads_is_named_with_its_line() {
    for (keys, cause) in [
        ("query_only = ['q']", "`credential_params`"),
        ("routes = [{ path = '/users/:id' }]", "write `{id}`"),
        ("invalidates = ['/a', '/users/<int:id>/posts']", "write `{id}`"),
        ("ignore_headers = ['X-Trace', 'Authorization']", "`authorization`, which is a credential"),
        ("ignore_headers = ['X-Original-URL']", "enters the cache key"),
        ("query_ignore = ['token']", "`token`, which is a credential"),
        ("override_origin = true", "without a `ttl`"),
        ("routes = [{ path = '/api/chat.postMessage', ttl = 5 }]\npreset = 'slack'", "as a write"),
        ("routes = [{ path = '/a', ttl = 5 }]\ncache = false", "`cache = false`"),
    ] {
        let warnings = with_keys(keys).unwrap().warnings();
        assert!(
            matches!(&warnings[..], [it] if it.starts_with("line 3: ") && it.contains(cause)),
            "{keys}: {warnings:?}"
        );
    }
}

#[test]
fn a_setting_that_works_somewhere_earns_no_warning() {
    for keys in [
        "query_only = ['q']\ncredential_params = []",
        "routes = [{ path = '/v1/{name}:cancel' }]",
        "ignore_headers = ['x-*', 'Accept']",
        "query_ignore = ['sig']",
        "override_origin = true\nroutes = [{ path = '/a', ttl = 5 }]",
        "preset = 'slack'\nttl = 5",
        "preset = 'slack'\nroutes = [{ path = '/api/users.list', ttl = 5 }, { path = '/api/team.*', ttl = 5 }]",
        "routes = [{ path = '/jobs/{id}' }, { path = '/jobs/{id}/log' }]",
    ] {
        assert_eq!(with_keys(keys).unwrap().warnings(), [""; 0], "{keys}");
    }
}
