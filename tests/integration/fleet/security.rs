//! TLS, logins, and what is never shown or stored.

use serde_json::json;

use super::{Instance, TOPOLOGIES, everywhere, on};
use crate::support::{Gate, Setup, Topology, eventually, fresh, ok, status};
use crate::tls::authority::Authority;

/// The rule that the manual gives.
fn documented_acl() -> String {
    let manual = include_str!("../../../docs/fleet.md");
    let rule = manual.split_once("ACL SETUSER ").and_then(|(_, rest)| rest.split_once("```"));
    format!("ACL SETUSER {}", rule.expect("an ACL rule").0.replace("PASSWORD", "p@ss/w:rd"))
}

/// But for the Cluster client's naming of itself, which it does without.
#[track_caller]
fn has_refused_nothing(acl_log: Vec<redis::Value>) {
    assert!(acl_log.iter().all(|refusal| format!("{refusal:?}").contains("client|setinfo")), "{acl_log:?}");
}

#[test]
fn sentinels_can_have_a_login_of_their_own() {
    on(&[Topology::Sentinel], &Setup::default(), |fleet| {
        let sentinel = fleet.redis.sentinel.as_ref().expect("a sentinel");
        sentinel.ask::<()>("ACL SETUSER watcher on >other +ping +sentinel|get-master-addr-by-name");
        fleet.redis.tell_all(&documented_acl());
        let [a, b] = ["username = 'staleway'\npassword = 'p@ss/w:rd'", ""].map(|login| {
            let config = fleet.config("", login).replace("redis://", "redis://watcher:other@");
            Instance::in_process(&config, &fleet.clock).connected()
        });
        fleet.prime(&[&a, &b], "/", fresh("v1"));
        has_refused_nothing(sentinel.ask("ACL LOG"));
    });
}

#[test]
fn mutual_tls_and_the_documented_acl_suffice() {
    let ca = Authority::new("ca");
    let leaf = ca.issue("127.0.0.1");
    // Each call of `ca_file` writes the file, which must not happen while an instance reads it.
    let ca_file = ca.ca_file();
    let files =
        [ca_file.clone(), ca.file("client_cert", &leaf.cert), ca.file("client_key", &leaf.key)].concat();
    let lines = [
        ("ca_file =", "tls-ca-cert-file"),
        ("client_cert =", "tls-cert-file"),
        ("client_key =", "tls-key-file"),
    ];
    let tls = lines.iter().fold(files.clone(), |text, (ours, theirs)| text.replace(ours, theirs));
    let other_ca = Authority::new("other");
    let distrustful = files.replace(&ca_file, &other_ca.ca_file());

    on(&TOPOLOGIES, &Setup { tls: Some(tls), ..Setup::default() }, |fleet| {
        fleet.redis.tell_all(&documented_acl());
        let login = format!("{files}username = 'staleway'\npassword = 'p@ss/w:rd'");
        let ([a, b], gate) =
            ([(); 2].map(|()| fleet.launch("rate_limit = '100/1s'", &login).connected()), Gate::new());
        fleet.origin.reply(fresh("v1").header("Retry-After", 1).held(&gate));
        let first = a.get("/").start();
        gate.reached_by(1);
        let second = b.get("/").start();
        b.counts("lease_waits_total", 1);
        gate.open();
        for pending in [first, second] {
            pending.finish().is(200, "v1");
        }
        fleet.origin.was_called(1);
        fleet.origin.reply(status(429).header("Retry-After", 1));
        a.get("/limited").send();
        for soft in [true, false] {
            a.purge(json!({ "url": "/", "soft": soft }));
        }
        b.loses("/");
        fleet.redis.masters.iter().for_each(|master| has_refused_nothing(master.ask("ACL LOG")));

        for keys in [&distrustful, &ca_file] {
            let refused = fleet.launch("", keys);
            refused.counts("errors_total", 1);
            assert_eq!(refused.metric("connected"), 0.0);
        }
    });
}

#[test]
fn a_password_is_never_shown_whether_right_or_wrong() {
    everywhere(|fleet| {
        fleet.redis.tell_all("ACL SETUSER app on >hunter2 ~* +@all");
        fleet.origin.reply(fresh("v1"));
        let in_url = |password| fleet.config("", "").replace("redis://", &format!("redis://app:{password}@"));
        let apart = |password| fleet.config("", &format!("username = 'app'\npassword = '{password}'"));
        for (config, works) in [
            (in_url("hunter2"), Some(true)),
            (apart("hunter2"), Some(true)),
            (in_url("hunter3"), None),
            (apart("hunter3"), Some(false)),
        ] {
            let instance = Instance::spawn(&config);
            instance.get("/").send().is(200, "v1");
            match works {
                Some(true) => instance.has_contact(true),
                Some(false) => {
                    eventually("the log names the cause", || instance.program().log().contains("WRONGPASS"))
                }
                None => {}
            }
            let pages = ["/api/stats", "/api/config", "/metrics", "/"].map(|page| instance.page(page));
            let shown = pages.concat() + &instance.program().log();
            assert!(!shown.contains("hunter"), "{shown}");
        }
    });
}

#[test]
fn a_password_is_not_shown_when_the_server_quotes_it() {
    on(&TOPOLOGIES, &Setup { config: "rename-command AUTH ''", ..Setup::default() }, |fleet| {
        let instance = Instance::spawn(&fleet.config("", "password = 'hunter2'"));
        eventually("the log names the cause", || instance.program().log().contains("unknown command"));
        let shown = instance.page("/api/stats") + &instance.program().log();
        assert!(!shown.contains("hunter"), "{shown}");
    });
}

#[test]
fn no_credential_is_stored() {
    everywhere(|fleet| {
        let [a] = fleet.join("ttl = '1m'");
        fleet.redis.tell_all("CONFIG SET rdbcompression no");
        let ask = |method, path| {
            a.request(method, &format!("{path}?token=hunter1"))
                .bearer("hunter2")
                .header("Cookie", "id=hunter3")
        };
        fleet.origin.reply(ok("the body").header("Vary", "Authorization, Cookie"));
        a.shares(|| _ = ask("GET", "/read").send().stored());
        ask("DELETE", "/written").send();
        fleet.origin.reply(status(429).header("Retry-After", 100));
        ask("GET", "/limited").send();
        eventually("the pause is shared", || !fleet.redis.names("*:pauses").is_empty());
        let dump = |name: &String| fleet.redis.ask::<Option<Vec<u8>>>("DUMP", name).unwrap_or_default();
        let names = fleet.redis.names("*");
        let stored = String::from_utf8_lossy(&names.iter().flat_map(dump).collect::<Vec<_>>()).into_owned()
            + &names.concat();
        assert!(
            stored.contains("the body") && stored.contains("/written") && !stored.contains("hunter"),
            "{stored}"
        );
    });
}
