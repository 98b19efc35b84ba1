//! NTLM and Negotiate, which log in a connection.

use std::cell::RefCell;

use super::TTL;
use crate::support::{Origin, Pending, Response, Rig, ok, status};

/// The origin has a thread for each connection, and remembers who has logged in on it.
fn serve_logins(rig: &Rig) {
    thread_local! {
        static USER: RefCell<Option<String>> = const { RefCell::new(None) };
    }
    rig.origin.reply_with(|seen| {
        if let Some((_, user)) = seen.header("authorization").split_once(' ') {
            USER.set(Some(user.into()));
        }
        match USER.with_borrow(Clone::clone) {
            Some(user) => ok(user).cc("public, max-age=60").header("Content-Location", &seen.target),
            None => status(401),
        }
    });
}

fn log_in(rig: &Rig, authorization: &str) -> Pending {
    let mut connection = rig.get("/me").header("Authorization", authorization).start();
    connection.next_response().status(200).marked("detail=connection-login");
    connection
}

fn send(connection: &mut Pending, method: &str) -> Response {
    connection.write(format!("{method} /me HTTP/1.1\r\nHost: proxy\r\nContent-Length: 0\r\n\r\n"));
    connection.next_response()
}

#[test]
fn each_client_keeps_its_own_login_and_nobody_else_gets_it() {
    let rig = Rig::from_toml(&format!("workers = 1\n[upstreams.api]\nurl = '{{origin}}'\n{TTL}"));
    serve_logins(&rig);
    let mut ann = log_in(&rig, "NTLM ann");
    let mut bob = log_in(&rig, "negotiate bob");
    for method in ["GET", "POST", "GET"] {
        send(&mut ann, method).is(200, "ann");
        send(&mut bob, method).is(200, "bob");
        rig.get("/me").send().status(401);
    }
}

#[test]
fn the_upstream_connection_closes_with_the_clients() {
    let rig = Rig::new();
    serve_logins(&rig);
    let ann = log_in(&rig, "NTLM ann");
    assert_eq!(rig.origin.open_connections(), 1);
    drop(ann);
    rig.origin.is_hung_up_on();
}

#[test]
fn a_connection_that_the_upstream_has_closed_is_replaced_by_one_with_no_login() {
    let rig = Rig::new();
    serve_logins(&rig);
    let mut ann = log_in(&rig, "NTLM ann");
    rig.origin.go_down();
    rig.origin.come_back();
    send(&mut ann, "GET").status(401);
}

#[test]
fn a_login_is_neither_retried_nor_sent_to_another_url() {
    let replica = Origin::start();
    replica.reply(ok("replica"));
    let rig = Rig::with(&format!("replicas = ['{}']\nretries = 2", replica.url()));
    serve_logins(&rig);
    let mut ann = log_in(&rig, "NTLM ann");
    rig.origin.reply(status(503));
    send(&mut ann, "GET").status(503);
    rig.origin.was_called(2);
    replica.was_called(0);
}

#[test]
fn a_login_at_a_fallback_stays_there_when_the_first_url_returns() {
    let fallback = Origin::start();
    fallback.reply(ok("fallback"));
    let rig = Rig::with(&format!("fallbacks = ['{}']", fallback.url()));
    rig.origin.go_down();
    let mut ann = log_in(&rig, "NTLM ann");
    rig.origin.come_back();
    send(&mut ann, "GET").is(200, "fallback");
    rig.origin.was_called(0);
}
