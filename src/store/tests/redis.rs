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
