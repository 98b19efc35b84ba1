//! Work that no client waits for, and an upstream's share of the file descriptors.

use crate::refusals::under_ulimit;
use crate::support::*;

#[test]
fn a_queued_fetch_ends_with_its_last_client() {
    let rig = Rig::with("max_concurrency = 1");
    let gate = Gate::new();
    rig.origin.reply(fresh("v1").held(&gate));
    let [running, first, second] =
        rig.queue_up([rig.get("/running"), rig.get("/queued"), rig.get("/queued")]);
    drop(first);
    eventually("one client has left", || rig.activity().waiters == 2);
    assert_eq!(rig.activity().fetches, 2);
    drop(second);
    eventually("the queued fetch ends", || rig.activity().fetches == 1);
    gate.open();
    running.finish().is(200, "v1");
    rig.settle();
    rig.origin.was_called(1);
}

#[test]
fn abandoned_fetches_are_bounded() {
    let origin = Origin::start();
    let gate = Gate::new();
    origin.reply(fresh("late").held(&gate));
    // With 160 descriptors, ten fetches may be abandoned.
    let binary = under_ulimit("-n 160", &origin);
    for number in 1..=30 {
        let client = binary.get(&format!("/{number}")).start();
        gate.reached_by(number);
        drop(client);
    }
    // The proxy may notice the clients' leaving in any order, so it is open which ten go on.
    eventually("twenty fetches are cancelled", || origin.hang_ups() == 20);
    gate.open();
    let is_stored = |number: &u8| binary.get(&format!("/{number}")).cc("only-if-cached").send().status == 200;
    eventually("the other ten are stored", || (1..=30).filter(is_stored).count() == 10);
}

#[test]
fn past_its_share_an_upstream_gets_a_quick_503_and_hits_go_on() {
    let origin = Origin::start();
    origin.reply(fresh("stored"));
    let binary = under_ulimit("-n 160", &origin);
    binary.get("/stored").send().stored();
    let gate = Gate::new();
    origin.reply(fresh("late").held(&gate));
    let waiting: Vec<_> = (0..40).map(|number| binary.get(&format!("/{number}")).start()).collect();
    gate.reached_by(40);
    for target in ["/new", "/0"] {
        binary.get(target).send().problem(503, "connection_limit_reached").has("retry-after", "1");
    }
    binary.get("/stored").send().hit();
    gate.open();
    for client in waiting {
        client.finish().is(200, "late");
    }
    binary.get("/new").send().is(200, "late");
}

#[test]
fn a_small_post_read_hits_while_waiting_bodies_fill_memory() {
    let rig = Rig::with("methods = ['GET', 'POST']\nttl = '1h'\n[store]\nmemory = '1MiB'");
    let body = vec![b'x'; 60_000];
    rig.origin.reply(fresh("stored"));
    rig.request("POST", "/stored").body(&body).send().stored();
    let gate = Gate::new();
    rig.origin.reply(ok("late").held(&gate));
    let mut waiting = Vec::new();
    for number in 1..=20 {
        waiting.push(rig.request("POST", &format!("/{number}")).body(&body).start());
        gate.reached_by(number);
    }
    rig.request("POST", "/stored").body(&body).send().is(200, "stored").hit();
    gate.open();
    for client in waiting {
        client.finish().is(200, "late");
    }
}
