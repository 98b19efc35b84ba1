//! Whose response it is: no caller gets another's data, and a credential that has ended gets none.

mod expiry;
mod logins;
mod negotiation;
mod refusals;
mod secrets;
mod shutdown;

use crate::support::{Gate, Rig, ok, status};

const TTL: &str = "ttl = '1m'\n";

/// The origin answers with the request's value of this header.
fn echo(rig: &Rig, header: &'static str) {
    rig.origin.reply_with(move |seen| ok(seen.header(header)));
}

#[test]
fn an_error_is_shared_only_among_waiters_that_agree_in_their_headers() {
    for (keys, bobs_reply, calls) in [("", "bob", 2), ("sharing = 'everyone'", "ann", 1)] {
        let rig = Rig::with(keys);
        let gate = Gate::new();
        let held = gate.clone();
        rig.origin.reply_with(move |seen| status(500).body(seen.header("x-tenant")).held(&held));
        let tenant = |name, agent| rig.get("/").header("X-Tenant", name).header("User-Agent", agent);
        let [ann, ann_again, bob] =
            rig.queue_up([tenant("ann", "a"), tenant("ann", "b"), tenant("bob", "a")]);
        gate.open();
        ann.finish().is(500, "ann");
        ann_again.finish().is(500, "ann").marked("collapsed");
        bob.finish().is(500, bobs_reply);
        rig.origin.was_called(calls);
    }
}

#[test]
fn accept_and_content_headers_that_are_not_standard_tell_callers_apart() {
    for header in ["accept-profile", "accept-version", "content-profile"] {
        let rig = Rig::with(TTL);
        echo(&rig, header);
        rig.get("/").header(header, "north").send().is(200, "north");
        rig.get("/").header(header, "south").send().is(200, "south");
        rig.get("/").header(header, "north").header("Content-Type", "a/b").send().is(200, "north").hit();
    }
}

#[test]
fn a_whole_url_for_another_host_gets_a_421_and_goes_nowhere() {
    let rig = Rig::with("mount = '/a'\n[upstreams.named]\nurl = '{origin}'\nhost = 'named.test'");
    rig.origin.reply(ok(""));
    let (own, upstream) = (rig.addr().port(), rig.origin.addr().port());
    for url in [
        "other.test/a",
        "other.test/unrouted",
        "127.0.0.1/a",
        "named.test:9/b",
        &format!("other.test:{own}/a"),
        &format!("other.test:{upstream}/a"),
    ] {
        rig.get(&format!("http://{url}")).bearer("t").send().problem(421, "destination_not_found");
    }
    rig.origin.was_called(0);
    for url in [
        &format!("127.0.0.1:{own}/a"),
        &format!("LOCALHOST:{own}/a"),
        &format!("127.0.0.1:{upstream}/a"),
        "named.test/b",
    ] {
        rig.get(&format!("http://{url}")).send().status(200);
    }
}

#[test]
fn a_name_in_braces_stands_for_one_segment() {
    let rig = Rig::with(&format!(
        "{TTL}routes = [{{ path = '/jobs/{{id}}', cache = false, invalidates = '/logs/{{job}}/{{out,err}}' }}]"
    ));
    for target in ["/jobs/", "/jobs/7/log", "/logs/7/out", "/logs/7/in"] {
        rig.prime(target, ok("v1"));
    }
    rig.get("/jobs/7").send().not_stored();
    rig.request("DELETE", "/jobs/7").send().status(200);
    rig.get("/logs/7/out").send().stored();
    rig.get("/logs/7/in").send().hit();
}
