//! One fetch for the whole fleet.

use std::time::Instant;

use rustix::process::Signal;
use serde_json::json;

use super::{Instance, everywhere};
use crate::support::{Gate, eventually, fresh, ok, status};

#[test]
fn a_stampede_costs_one_call_and_so_does_each_expiry() {
    everywhere(|fleet| {
        let instances: [_; 3] = fleet.join("");
        for (round, body) in (1..).zip(["v1", "v2", "v3"]) {
            let gate = Gate::new();
            fleet.origin.reply(fresh(body).held(&gate));
            let first = instances[0].get("/").start();
            gate.reached_by(1);
            let others: Vec<_> = instances.iter().cycle().take(12).map(|it| it.get("/").start()).collect();
            instances[1..].iter().for_each(|waiter| waiter.counts("lease_waits_total", round));
            gate.open();
            others.into_iter().chain([first]).for_each(|pending| _ = pending.finish().is(200, body));
            fleet.origin.was_called(round as usize);
            fleet.has_no_lease();
            fleet.advance(61);
        }
    });
}

#[test]
fn one_instance_refreshes_and_the_others_take_its_result() {
    everywhere(|fleet| {
        let ([a, b, late], gate) = (fleet.join("stale_while_revalidate = '1h'"), Gate::new());
        fleet.prime(&[&a, &b, &late], "/", fresh("v1").header("ETag", "\"1\""));
        fleet.advance(61);
        fleet.origin.reply(status(304).cc("max-age=60").held(&gate));
        a.get("/").send().stale_hit();
        gate.reached_by(1);
        b.get("/").send().stale_hit();
        b.counts("lease_waits_total", 1);
        gate.open();
        b.settle();
        late.get("/").send().stale_hit();
        for instance in [a, b, late] {
            instance.settle();
            instance.get("/").send().is(200, "v1").hit();
        }
        fleet.origin.was_called(2);
    });
}

#[test]
fn a_refresh_that_waited_for_a_purged_fetch_does_not_back_off() {
    everywhere(|fleet| {
        let [a, b] = fleet.join("stale_while_revalidate = '1h'");
        let gate = Gate::new();
        fleet.prime(&[&a, &b], "/", fresh("v1").header("Cache-Tag", "t"));
        fleet.advance(61);
        fleet.origin.reply(fresh("v2").header("Cache-Tag", "t").held(&gate));
        a.get("/").send().stale_hit();
        gate.reached_by(1);
        fleet.origin.reply(fresh("v3").header("Cache-Tag", "t"));
        b.purge(json!({ "tag": "t", "soft": true }));
        fleet.advance(1);
        b.get("/").send().stale_hit();
        b.counts("lease_waits_total", 1);
        gate.open();
        b.settle();
        b.get("/").send().is(200, "v3").hit();
        fleet.origin.was_called(3);
    });
}

#[test]
fn a_lease_is_renewed_for_as_long_as_its_fetch_runs() {
    everywhere(|fleet| {
        let ([a, b], gate) = (fleet.join(""), Gate::new());
        fleet.origin.reply(fresh("slow ").pause(&gate).body("body"));
        let first = a.get("/").start();
        gate.reached_by(1);
        let (second, began) = (b.get("/").start(), Instant::now());
        eventually("an unrenewed lease would have lapsed", || began.elapsed().as_secs() >= 4);
        gate.open();
        for pending in [first, second] {
            pending.finish().is(200, "slow body");
        }
        fleet.origin.was_called(1);
    });
}

#[test]
fn one_waiter_takes_over_from_a_holder_that_dies() {
    everywhere(|fleet| {
        let ([holder, b, c], gate) =
            ([(); 3].map(|()| Instance::spawn(&fleet.config("", "")).connected()), Gate::new());
        fleet.origin.reply(fresh("never").held(&gate));
        let _cut = holder.get("/").start();
        gate.reached_by(1);
        fleet.origin.reply(fresh("taken"));
        let waiting = [&b, &c].map(|it| (it.get("/").start(), it.counts("lease_waits_total", 1)).0);
        drop(holder);
        for pending in waiting {
            pending.finish().is(200, "taken");
        }
        fleet.origin.was_called(2);
        assert_eq!(b.metric("lease_takeovers_total") + c.metric("lease_takeovers_total"), 1.0);
        gate.open();
    });
}

#[test]
fn a_holder_that_lost_its_lease_cannot_overwrite_a_newer_entry() {
    everywhere(|fleet| {
        let ([holder, b, c], gate) =
            ([(); 3].map(|()| Instance::spawn(&fleet.config("", "")).connected()), Gate::new());
        fleet.origin.reply(fresh("old").held(&gate));
        let first = holder.get("/").start();
        gate.reached_by(1);
        holder.program().signal(Signal::STOP);
        fleet.prime(&[&b], "/", fresh("new"));
        holder.program().signal(Signal::CONT);
        eventually("the holder renews", || !fleet.redis.names("*:lease:*").is_empty());
        gate.open();
        first.finish().is(200, "old");
        fleet.has_no_lease();
        c.get("/").send().is(200, "new").hit();
    });
}

#[test]
fn waiters_fetch_side_by_side_when_the_response_is_not_for_them() {
    everywhere(|fleet| {
        let [a, b, c] = fleet.join("");
        for (round, reply) in (1..).zip([ok("").cc("no-store"), ok("").cc("private"), status(500)]) {
            let (head, rest, target) = (Gate::new(), Gate::new(), format!("/{round}"));
            fleet.origin.reply(reply.clone().held(&head));
            let first = a.get(&target).start();
            head.reached_by(1);
            fleet.origin.reply(ok("own").cc("no-store").held(&rest));
            let waiting =
                [&b, &c].map(|it| (it.get(&target).start(), it.counts("lease_waits_total", round)).0);
            head.open();
            rest.reached_by(2);
            rest.open();
            first.finish();
            for pending in waiting {
                pending.finish().is(200, "own");
            }
        }
        assert_eq!(fleet.entries(), [""; 0]);
    });
}

#[test]
fn variants_and_callers_stay_apart() {
    everywhere(|fleet| {
        let ([a, b], gate) = (fleet.join("ttl = '1m'"), Gate::new());
        let held = gate.clone();
        fleet.origin.reply_with(move |seen| {
            ok(seen.header("accept") + &seen.header("authorization")).header("Vary", "Accept").held(&held)
        });
        let ask = |it: &Instance, (accept, caller)| it.get("/").header("Accept", accept).bearer(caller);
        let all = [("a/a", "ann"), ("b/b", "ann"), ("a/a", "bob")];
        let first = ask(&a, all[0]).start();
        gate.reached_by(1);
        let second = ask(&b, all[1]).start();
        b.counts("lease_waits_total", 1);
        gate.open();
        first.finish().is(200, "a/aBearer ann");
        second.finish().is(200, "b/bBearer ann");
        for (instance, who) in [&a, &b].into_iter().flat_map(|it| all.map(|who| (it, who))) {
            ask(instance, who).send().is(200, format!("{}Bearer {}", who.0, who.1));
        }
        fleet.origin.was_called(3);
    });
}

#[test]
fn an_instance_with_another_config_goes_by_its_own() {
    everywhere(|fleet| {
        let ([long], [short]) = (fleet.join("ttl = '1h'"), fleet.join("ttl = '10s'"));
        let [everyone] = fleet.join("ttl = '1h'\nsharing = 'everyone'");
        let stranger = fleet.launch("ttl = '1h'", "prefix = 'other'").connected();
        fleet.prime(&[&everyone], "/", ok("anyone's"));
        fleet.prime(&[&long], "/", ok("v1"));
        fleet.prime(&[&stranger], "/", ok("another fleet's"));
        fleet.advance(11);
        fleet.prime(&[&short], "/", ok("v2"));
        long.get("/").send().is(200, "v1").hit();
    });
}

#[test]
fn a_large_body_is_shared_up_to_max_object() {
    everywhere(|fleet| {
        let [a, b] = [(); 2].map(|()| fleet.launch("", "max_object = '1MiB'").connected());
        let body: Vec<u8> = (0..=1 << 20).map(|at: u32| (at % 251) as u8).collect();
        fleet.prime(&[&a], "/fits", fresh(&body[1..]));
        b.get("/fits").send().is(200, &body[1..]).hit();
        fleet.origin.reply(fresh(&body));
        for instance in [a, b] {
            instance.get("/over").send().is(200, &body).stored();
        }
    });
}
