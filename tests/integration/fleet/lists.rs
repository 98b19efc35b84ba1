//! Patches and walks across instances.

use std::time::Duration;

use super::{Instance, Setup, Topology, everywhere, on};
use crate::lists::USERS;
use crate::lists::paged::{BY_CURSOR, publish, publish_held, read_from, target};
use crate::lists::storm::{Api, FALLBACKS, rage};
use crate::support::{eventually, ok, status};

#[test]
fn concurrent_writes_on_several_instances_lose_nothing() {
    everywhere(|fleet| {
        let [a, b, c] = fleet.join(USERS);
        fleet.prime(&[&a, &b], "/users", ok("[]"));
        fleet.origin.reply_with(|seen| status(201).body(&seen.body));
        let create = |(id, at): (usize, &Instance)| {
            at.request("POST", "/users").body(format!(r#"{{"id":{id}}}"#)).start()
        };
        let writes: Vec<_> = [&a, &b, &c, &a, &b, &c].into_iter().enumerate().map(create).collect();
        writes.into_iter().for_each(|write| _ = write.finish().status(201));
        for instance in [&a, &b, &c] {
            let length = || instance.get("/users").send().status(200).json().as_array().map(Vec::len);
            eventually("it has all six", || length() == Some(6));
        }
        fleet.origin.was_called(7);
    });
}

#[test]
fn without_redis_a_write_succeeds_and_falls_back() {
    on(&[Topology::Standalone], &Setup::default(), |fleet| {
        let [a] = fleet.join(USERS);
        fleet.prime(&[&a], "/users", ok("[]"));
        fleet.redis.kill();
        fleet.origin.reply(ok(r#"{"id":1}"#));
        a.request("POST", "/users").send().status(200);
        a.get("/users").send().forwarded();
        assert!(a.page("/metrics").contains("staleway_list_locks_total{upstream=\"api\",result=\"lost\"} 1"));
    });
}

#[test]
fn every_instances_list_ends_up_equal_to_the_upstreams() {
    for fallback in FALLBACKS {
        on(&[Topology::Standalone, Topology::Cluster], &Setup::default(), |fleet| {
            let instances: [_; 2] = fleet.join(&format!("{USERS}{fallback}"));
            let (api, clock) = (Api::on(&fleet.origin, fleet.clock.clone()), &fleet.clock);
            for seed in 0..20 {
                let expire = || clock.advance(Duration::from_secs(61));
                rage(
                    seed,
                    |client, method, target| instances[client as usize % 2].request(method, target),
                    expire,
                );
                instances.iter().for_each(Instance::settle);
                // The clock moves enough to end a refresh's back-off, and too little to expire a wrong list.
                for instance in &instances {
                    let agrees = || {
                        clock.advance(Duration::from_millis(1));
                        api.agrees_with(&instance.get("/users").send())
                    };
                    eventually(&format!("the lists agree ({fallback}, seed {seed})"), agrees);
                }
            }
        });
    }
}

#[test]
fn one_instance_walks_for_all() {
    everywhere(|fleet| {
        let [a, b] = fleet.join(BY_CURSOR);
        let read = |at: &Instance| read_from("", 9, |cursor| at.get(&target(cursor)));
        publish(&fleet.origin, 'a', 3);
        assert_eq!(read(&a), "a0! a1! a2!");
        a.counts("writes_total", 3);
        assert_eq!(read(&b), "a0 a1 a2");
        fleet.advance(61);
        let gate = publish_held(&fleet.origin);
        assert_eq!(read(&a), "a0 a1 a2");
        gate.reached_by(1);
        assert_eq!(read(&b), "a0 a1 a2");
        b.counts("lease_waits_total", 1);
        gate.open();
        for instance in [&a, &b] {
            instance.settle();
            assert_eq!(read(instance), "b0 b1 b2");
        }
        fleet.origin.was_called(6);
    });
}
