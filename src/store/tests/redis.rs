#![allow(dead_code, reason = "the scenarios use the rest of their support")]

#[path = "../../../tests/integration/support/port.rs"]
mod port;
#[path = "../../../tests/integration/support/servers.rs"]
mod servers;
#[path = "../../../tests/integration/support/wait.rs"]
mod wait;

use self::servers::{Servers, Setup, Topology};
use super::*;

fn on(topology: Topology) -> Bench {
    let servers = Servers::start(topology, Setup::default());
    let store = open(&format!("[store.redis]\n{}", servers.keys()));
    wait::eventually("Redis is reached", || store.redis.as_ref().unwrap().is_connected());
    Bench { store, _ground: Box::new(servers) }
}

contract!(standalone, on(Topology::Standalone));
contract!(sentinel, on(Topology::Sentinel));
contract!(cluster, on(Topology::Cluster));

#[tokio::test]
async fn a_lease_is_released_while_its_save_still_waits_in_a_backlog() {
    let bench = on(Topology::Standalone);
    let redis = bench.store.redis.as_ref().unwrap();
    let _backlog = redis.queue.hold_all_turns();
    let (key, resource) = (key(1), ResourceId { upstream: "api".into(), url: "/".into() });
    let claim = async |awaited| {
        let request =
            ClaimRequest { key: &key, resource: &resource, variant_lock: 0, awaited, insists: false };
        redis.claim(request, &RedisTimeBudget::unlimited()).await.0
    };
    let Claim::Won(lease) = claim(None).await else { panic!("no lease") };
    let Claim::Held(token) = claim(None).await else { panic!("not held") };
    bench.put(entry(&bench.store, 1, "/", &[], 1));
    let released = redis.released(&key);
    lease.release();
    tokio::time::timeout(wait::DEADLINE, released).await.unwrap();
    // A lease that had only lapsed would be won.
    assert!(matches!(claim(Some(&token)).await, Claim::Done));
}
