//! What could not be removed from Redis stays removed, also across a restart.

use rustix::process::Signal;

use super::{Fleet, Instance, on};
use crate::support::{Setup, Topology, eventually, fresh, status};

/// Redis keeps its data, and carries out none of the commands that it gets meanwhile.
fn while_redis_refuses(fleet: &Fleet, instance: &Instance, work: impl FnOnce()) {
    fleet.redis.tell_all("ACL SETUSER default -@scripting");
    instance.has_contact(false);
    work();
}

fn let_back_in(fleet: &Fleet) {
    fleet.redis.tell_all("ACL SETUSER default +@all");
}

#[test]
fn a_purge_that_missed_redis_waits_on_disk_through_a_crash() {
    on(&[Topology::Standalone], &Setup::default(), |fleet| {
        let directory = tempfile::tempdir().unwrap();
        let disk = format!("[store.disk]\npath = '{}'\n", directory.path().display());
        let config = format!("listen = '127.0.0.1:0'\n{}", fleet.config("", &disk));
        let writer = Instance::spawn(&config).connected();
        let other = Instance::spawn(&format!("listen = '127.0.0.1:0'\n{}", fleet.config("", ""))).connected();
        fleet.prime(&[&writer, &other], "/doc", fresh("old"));
        fleet.origin.reply(fresh("new"));
        while_redis_refuses(fleet, &writer, || _ = writer.request("PUT", "/doc").send().status(200));
        writer.program().signal(Signal::KILL);
        drop(writer);
        let_back_in(fleet);
        other.has_contact(true);
        other.get("/doc").send().is(200, "old").hit();

        let writer = Instance::spawn(&config).connected();
        other.loses("/doc");
        writer.get("/doc").send().is(200, "new");
        eventually("the outbox is removed", || !directory.path().join("staleway-outbox").exists());
    });
}

#[test]
fn an_entry_that_a_401_removed_does_not_come_back() {
    on(&[Topology::Standalone], &Setup::default(), |fleet| {
        let directory = tempfile::tempdir().unwrap();
        let disk = format!("[store.disk]\npath = '{}'\n", directory.path().display());
        let launch = || fleet.launch("sharing = 'per-caller'", &disk).connected();
        let mut instance = launch();
        for (target, restarts) in [("/a", false), ("/b", true)] {
            fleet.origin.reply(fresh("private"));
            instance.shares(|| _ = instance.get(target).bearer("ann").send().stored());
            fleet.origin.reply(status(401));
            while_redis_refuses(fleet, &instance, || {
                instance.get(target).bearer("ann").cc("no-cache").send().status(401);
            });
            if restarts {
                drop(instance);
                let_back_in(fleet);
                instance = launch();
            } else {
                let_back_in(fleet);
                instance.has_contact(true);
            }
            instance.get(target).bearer("ann").send().status(401);
        }
    });
}
