//! Which upstream and policy a request gets, and the targets that must not get any.

use crate::support::*;

/// Its origin answers with the target that it was asked for.
fn echoing(toml: &str) -> Rig {
    let rig = Rig::from_toml(toml);
    rig.origin.reply_with(|seen| ok(&seen.target));
    rig
}

fn mounted() -> Rig {
    echoing(
        "[upstreams.api]\nurl = '{origin}/base'\nmount = '/api'\nttl = '1m'\n\
         [[upstreams.api.routes]]\npath = '/private/**'\ncache = false",
    )
}

#[test]
fn the_longest_mount_wins_on_whole_segments() {
    let rig = echoing(
        "[upstreams]\nroot = { url = '{origin}/root' }\n\
         a = { url = '{origin}/one', mount = '/a' }\nab = { url = '{origin}/two/', mount = '/a/b' }",
    );
    for (target, upstream) in
        [("/a/x?q=1", "/one/x?q=1"), ("/a/b/x", "/two/x"), ("/a/bc", "/one/bc"), ("/ab", "/root/ab")]
    {
        rig.get(target).send().is(200, upstream);
    }
}

#[test]
fn a_path_under_no_mount_is_a_404() {
    let rig = mounted();
    rig.get("/apiary").send().status(404);
    rig.origin.was_called(0);
}

#[test]
fn host_selects_an_upstream_with_entries_of_its_own() {
    let rig = echoing(
        "[defaults]\nttl = '1m'\n[upstreams]\n\
         any = { url = '{origin}/any' }\nnamed = { url = '{origin}/named', host = 'api.test' }",
    );
    rig.get("/x").send().is(200, "/any/x");
    rig.get("/x").header("Host", "API.test:8080").send().is(200, "/named/x");
}

#[test]
fn the_first_matching_route_wins_and_each_level_overrides_the_last() {
    let rig = echoing(
        r#"
        defaults = { ttl = 1 }
        [upstreams]
        bare = { url = "{origin}/bare", mount = "/bare" }
        [upstreams.api]
        url = "{origin}"
        mount = "/api"
        ttl = 3
        routes = [
            { path = ["/a/*", "/b"], ttl = 4 },
            { path = "/a/**", ttl = 5 },
        ]
        "#,
    );
    for (path, ttl) in [("/bare/x", 1), ("/api/x", 3), ("/api/a/x", 4), ("/api/b?q", 4), ("/api/a/x/y", 5)] {
        rig.get(path).send().stored();
        rig.get(path).send().cache_status(&format!("hit; ttl={ttl}"));
    }
}

#[test]
fn an_encoded_slash_is_forwarded_and_keyed_as_sent() {
    let rig = mounted();
    rig.get("/api/group%2Fproject").send().is(200, "/base/group%2Fproject");
    rig.get("/api/group/project").send().is(200, "/base/group/project");
}

#[test]
fn dot_segments_are_resolved_before_routing() {
    let rig = mounted();
    rig.get("/api/a/./../b").send().is(200, "/base/b");
    rig.get("/api/public/../private/x").send().is(200, "/base/private/x").not_stored();
    for escape in ["/api/../secret", "/api/%2e%2E/secret", "/api/a/.%2e/../secret"] {
        assert!(matches!(rig.get(escape).send().status, 400 | 404), "{escape}");
    }
    rig.origin.was_called(2);
}

#[test]
fn dot_segments_behind_encoded_slashes_are_a_400() {
    let rig = mounted();
    for target in ["/api/..%2Fsecret", "/api/a%2f..%2f..%2fsecret", "/api/public/%2e%2e%2Fprivate/x"] {
        rig.get(target).send().status(400);
    }
    rig.origin.was_called(0);
}

#[test]
fn needless_escapes_do_not_dodge_a_route() {
    mounted().get("/api/%70rivate/x").send().status(200).not_stored();
}

#[test]
fn a_target_cannot_name_another_server() {
    let (rig, other) = (echoing("[upstreams.api]\nurl = '{origin}'"), Origin::start());
    rig.get(&format!("{}/x", other.url())).header("Host", other.addr()).send().status(421);
    rig.get(&format!("//{}/x", other.addr())).send().status(200);
    let tunnel = rig.request("CONNECT", &other.addr().to_string()).start().head().status;
    assert!(matches!(tunnel, 400 | 405 | 501), "{tunnel}");
    rig.origin.was_called(1);
    assert_eq!((other.calls(), other.open_connections()), (0, 0));
}

#[test]
fn a_method_override_does_not_change_what_others_get() {
    for name in ["X-HTTP-Method-Override", "X-HTTP-Method", "X-Method-Override"] {
        let rig = Rig::new();
        rig.origin.reply_with(move |seen| fresh(seen.header(name)));
        rig.get("/").header(name, "DELETE").send();
        rig.get("/").send().is(200, "");
    }
}

#[test]
fn the_body_of_a_get_arrives_but_does_not_change_what_others_get() {
    let rig = Rig::new();
    rig.origin.reply_with(|seen| fresh(&seen.body));
    rig.get("/").body("sized").send().is(200, "sized");
    let mut chunked = rig.get("/").header("Transfer-Encoding", "chunked").start();
    chunked.write_chunk("chunked");
    chunked.write_chunk("");
    chunked.finish().is(200, "chunked");
    rig.get("/").send().is(200, "");
}

#[test]
fn a_proxy_loop_ends_in_an_error() {
    let port = Port::reserve();
    let rig = Rig::from_toml(&format!("listen = '{0}'\n[upstreams.api]\nurl = 'http://{0}'", port.addr));
    for method in ["GET", "POST"] {
        let response = rig.request(method, "/").send();
        assert!(
            response.status >= 500 && response.header("proxy-status").contains("proxy_loop_detected"),
            "{response:?}"
        );
    }
}

#[test]
fn two_proxies_in_a_row_are_no_loop() {
    let inner = Rig::new();
    inner.origin.reply(fresh("v1"));
    let outer = Rig::from_toml(&format!("[upstreams.inner]\nurl = '{}'", inner.url("")));
    outer.get("/").send().is(200, "v1");
}

#[test]
fn the_first_matching_route_wins_whatever_the_shape_of_its_glob() {
    let globs = ["/a/b/c", "/a/*/c", "/{x/y,z}/end", "/a/**", "/[p-q]/*", "/**/deep", "/{m,n}/*.json", "/t/"];
    let route = |(number, glob)| format!("[[upstreams.api.routes]]\npath = '{glob}'\nttl = {}\n", number + 1);
    let rig = Rig::with(&globs.into_iter().enumerate().map(route).collect::<String>());
    rig.origin.reply(ok("v1"));
    let expected = [
        ("/a/b/c", 1),
        ("/a/x/c", 2),
        ("/x/y/end", 3),
        ("/a", 4),
        ("/a/deep", 4),
        ("/q/1", 5),
        ("/m/n/deep", 6),
        ("/n/1.json", 7),
        ("/t/", 8),
    ];
    for (path, ttl) in expected {
        rig.get(path).send().stored();
        rig.get(path).send().cache_status(&format!("hit; ttl={ttl}"));
    }
    rig.get("/n/1.xml").send().not_stored();
    rig.get("/t/x").send().not_stored();
}
