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
