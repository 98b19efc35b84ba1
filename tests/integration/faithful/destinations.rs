//! MOVE and COPY change their `Destination`.

use crate::support::*;

#[test]
fn a_destination_is_invalidated_however_it_is_written() {
    let rig = Rig::from_toml("[upstreams.api]\nurl = '{origin}/dav'\nmount = '/m'");
    let invalidates = |method, destination: &str| {
        rig.origin.reply(fresh("old"));
        rig.get("/m/a%20b").send();
        rig.origin.reply(status(204));
        rig.request(method, "/m/source").header("Destination", destination).send().status(204);
        rig.origin.last().has("destination", destination);
        !rig.get("/m/a%20b").cc("only-if-cached").send().says("hit")
    };
    for destination in ["/m/a%20b", "/dav/a%20b", &rig.url("/m/a%20b"), &(rig.origin.url() + "/dav/a%20b")] {
        assert!(invalidates("MOVE", destination) && invalidates("COPY", destination), "{destination}");
    }
    assert!(!invalidates("MOVE", "http://elsewhere.test/m/a%20b"));
    assert!(!invalidates("PUT", "/m/a%20b"));
}
