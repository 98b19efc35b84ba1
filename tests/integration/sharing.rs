//! Who may be served whose response.

use crate::support::*;

/// The origin answers with the value of this request header.
fn echo(rig: &Rig, name: &'static str, directives: &'static str) {
    rig.origin.reply_with(move |seen| ok(seen.header(name)).cc(directives));
}

#[test]
fn by_default_each_credential_header_keeps_a_response_out_of_the_cache() {
    let rig = Rig::new();
    rig.origin.reply(fresh("secret"));
    let names = "Authorization Cookie X-API-Key Api-Key X-Auth-Token X-Access-Token X-Goog-Api-Key \
        X-Subscription-Token Ocp-Apim-Subscription-Key X-Vault-Token Private-Token";
    for name in names.split(' ') {
        let path = format!("/{name}");
        rig.get(&path).header(name, "a=1").send().cache_status("fwd=uri-miss; detail=credentials");
        rig.get(&path).send().forwarded();
    }
}

#[test]
fn a_request_with_credentials_does_not_use_an_anonymous_entry() {
    let rig = Rig::new();
    echo(&rig, "authorization", "max-age=60");
    rig.get("/").send().stored();
    rig.get("/").bearer("alice").send().is(200, "Bearer alice");
    rig.get("/").send().is(200, "").hit();
}

#[test]
fn the_origin_can_share_an_authenticated_response() {
    for directives in ["public, max-age=60", "s-maxage=60", "max-age=60, must-revalidate"] {
        let rig = Rig::new();
        rig.origin.reply(ok("v1").cc(directives));
        rig.get("/").bearer("alice").send().stored();
        rig.get("/").bearer("bob").send().hit();
        rig.get("/").send().hit();
    }
}

#[test]
fn a_waiter_never_gets_another_callers_response() {
    let (rig, gate) = (Rig::new(), Gate::new());
    let held = gate.clone();
    rig.origin.reply_with(move |seen| fresh(seen.header("authorization")).held(&held));
    let [alice, bob, nobody] =
        rig.queue_up([rig.get("/").bearer("alice"), rig.get("/").bearer("bob"), rig.get("/")]);
    gate.open();
    alice.finish().is(200, "Bearer alice");
    bob.finish().is(200, "Bearer bob");
    nobody.finish().is(200, "");
}

#[test]
fn an_anonymous_entry_does_not_cover_an_error_for_a_caller_with_credentials() {
    let rig = Rig::with("stale_if_error = '1h'");
    rig.prime("/", fresh("anonymous"));
    rig.advance(61);
    rig.origin.reply(status(503));
    rig.get("/").bearer("alice").send().status(503);
}

#[test]
fn ignored_cookies_are_forwarded_but_are_no_credentials() {
    let rig = Rig::with("ignore_cookies = ['theme*']");
    rig.origin.reply(fresh("v1"));
    rig.get("/").header("Cookie", "_ga_X=1; theme_color=red").send().stored();
    rig.origin.last().has("cookie", "_ga_X=1; theme_color=red");
    rig.get("/").header("Cookie", "__cf_bm=2; AWSALBCORS=3").send().hit();
    rig.get("/").header("Cookie", "_ga=1; session=4").send().forwarded();
}

#[test]
fn credential_headers_adds_to_the_list() {
    let rig = Rig::with("credential_headers = ['X-Secret-*']");
    rig.origin.reply(fresh("v1"));
    rig.get("/").header("x-secret-key", 1).send().not_stored();
    rig.get("/").bearer("alice").send().not_stored();
}

#[test]
fn per_caller_parts_callers_by_any_unknown_header() {
    for name in ["authorization", "cookie", "x-never-heard-of"] {
        let rig = Rig::with("ttl = '1m'");
        echo(&rig, name, "max-age=60");
        rig.get("/").header(name, "id=alice").send().stored();
        rig.get("/").header(name, "id=bob").send().is(200, "id=bob").stored();
        rig.get("/").send().is(200, "");
        rig.get("/").header(name, "id=alice").send().is(200, "id=alice").hit();
    }
}

#[test]
fn per_caller_ignores_headers_that_cannot_name_a_caller() {
    let rig = Rig::with("ttl = '1m'\nignore_headers = ['X-Noise-*']");
    // With the origin's own lifetime, there is no negotiation without Vary.
    rig.prime("/", ok("v1").cc("max-age=60"));
    let names = "Host Accept Accept-Language User-Agent Referer Origin Sec-Fetch-Mode Priority X-Forwarded-For \
        Traceparent X-Request-Id X-Stainless-Retry-Count X-Noise-Level";
    for name in names.split(' ') {
        assert!(rig.get("/").header(name, "x").send().says("hit"), "{name}");
    }
    rig.get("/").header("Cookie", "_ga=1").send().hit();
}

#[test]
fn per_caller_keys_keep_field_boundaries_but_not_header_order() {
    let rig = Rig::with("ttl = '1m'");
    rig.origin.reply(ok("v1"));
    rig.get("/").header("X-A", "1").header("X-B", "2").send().stored();
    rig.get("/").header("X-B", "2").header("X-A", "1").send().hit();
    rig.get("/").header("X-A", "1x-b2").send().forwarded();
    rig.get("/").header("X-A", "2").header("X-B", "1").send().forwarded();
}

#[test]
fn per_caller_stores_a_personal_response_only_for_a_caller_with_credentials() {
    for reply in [ok("v1").cc("private"), ok("v1").header("Set-Cookie", "session=1")] {
        let rig = Rig::with("ttl = '1m'");
        rig.origin.reply(reply);
        rig.get("/").send().not_stored();
        rig.get("/").bearer("alice").send().stored();
        rig.get("/").bearer("alice").send().hit();
    }
}

#[test]
fn configured_headers_replace_the_clients_and_make_one_caller() {
    let rig = Rig::with("headers = { Authorization = 'Bearer service' }");
    echo(&rig, "authorization", "private, max-age=60");
    rig.get("/").bearer("alice").send().is(200, "Bearer service").stored();
    rig.get("/").bearer("bob").send().hit();
    rig.get("/").send().hit();
}

#[test]
fn connection_cannot_hide_a_header_from_the_key_yet_send_it() {
    let rig = Rig::with("ttl = '1m'");
    echo(&rig, "authorization", "max-age=60");
    rig.get("/").bearer("alice").header("Connection", "authorization").send();
    rig.get("/").send().is(200, "");
}

#[test]
fn everyone_ignores_credentials() {
    let rig = Rig::with("ttl = '1m'\nsharing = 'everyone'");
    rig.origin.reply(ok("v1"));
    rig.get("/").bearer("alice").send().stored();
    rig.origin.last().has("authorization", "Bearer alice");
    rig.get("/").header("Cookie", "session=bob").send().hit();
}

#[test]
fn only_the_client_that_fetched_gets_the_cookies() {
    let (rig, gate) = (Rig::new(), Gate::new());
    rig.origin.reply(fresh("v1").header("Set-Cookie", "a=1").header("Set-Cookie", "b=2").held(&gate));
    let [leader, follower] = rig.queue_up([rig.get("/"), rig.get("/")]);
    gate.open();
    assert_eq!(leader.finish().headers.all("set-cookie"), ["a=1", "b=2"]);
    follower.finish().is(200, "v1").lacks("set-cookie");
    rig.get("/").send().hit().lacks("set-cookie");
}

#[test]
fn a_cookie_on_a_304_is_not_stored() {
    let rig = Rig::new();
    rig.prime("/", fresh("v1").header("ETag", "\"1\""));
    rig.advance(61);
    rig.origin.reply(status(304).header("Set-Cookie", "a=1"));
    rig.get("/").send().is(200, "v1").has("set-cookie", "a=1");
    rig.get("/").send().hit().lacks("set-cookie");
}

#[test]
fn a_cookie_on_a_shared_error_goes_to_one_client() {
    let (rig, gate) = (Rig::new(), Gate::new());
    rig.origin.reply(status(503).header("Set-Cookie", "a=1").held(&gate));
    let [leader, follower] = rig.queue_up([rig.get("/"), rig.get("/")]);
    gate.reached_by(1);
    rig.origin.reply(status(503));
    gate.open();
    leader.finish().has("set-cookie", "a=1");
    follower.finish().status(503).lacks("set-cookie");
}

#[test]
fn a_configured_window_alone_shares_nothing_between_callers() {
    let rig = Rig::with("stale_while_revalidate = '1h'");
    rig.origin.reply_with(|seen| ok(seen.header("x-my-token")));
    let of = |name| rig.get("/").header("X-My-Token", name);
    of("alice").send().is(200, "alice").stored();
    of("bob").send().is(200, "bob").forwarded();
    of("alice").send().is(200, "alice").stale_hit();
}

#[test]
fn a_refused_caller_does_not_hold_back_the_refresh_of_a_shared_entry() {
    let rig = Rig::new();
    rig.prime("/", ok("v1").cc("public, max-age=1, stale-while-revalidate=600"));
    rig.origin
        .reply_with(|seen| if seen.header("authorization").is_empty() { fresh("v2") } else { status(401) });
    rig.advance(5);
    for request in [rig.get("/").bearer("bad"), rig.get("/").bearer("bad"), rig.get("/")] {
        request.send().is(200, "v1");
        rig.settle();
    }
    rig.get("/").send().is(200, "v2").hit();
    rig.origin.was_called(3);
}
