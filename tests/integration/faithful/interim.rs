//! 1xx responses, and `Expect: 100-continue`.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use crate::support::*;

const HINTS: &str = "HTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n";
const DONE: &str = "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 4\r\n\r\ndone";

#[test]
fn early_hints_reach_only_the_client_that_caused_the_fetch() {
    let rig = Rig::with("forward_1xx = true\nmount = '/m'");
    let (hints, rest) = (Gate::new(), Gate::new());
    rig.origin.reply(Reply::raw(HINTS).held(&hints).pause(&rest).body(DONE));
    let [mut first, mut second] = rig.queue_up([rig.get("/m/"), rig.get("/m/")]);
    hints.open();
    first.next_head().status(103).has("link", "</m/a.css>; rel=preload");
    rest.open();
    first.finish().is(200, "done").lacks("link");
    second.next_head().status(200);
    rig.get("/m/").start().next_head().status(200).hit();

    let mut together = rig.get("/m/together").start();
    together.next_head().status(103);
    together.finish().is(200, "done");
    rig.get("/m/old").http10().start().next_head().status(200);
}

#[test]
fn interim_responses_restart_the_timeout_and_are_not_forwarded_by_default() {
    let (rig, origin) = in_front_of_socket("timeout = '1s'");
    let mut client = rig.get("/").start();
    let (mut upstream, _) = accept(&origin);
    let began = Instant::now();
    eventually("twice the timeout has passed", || {
        upstream.write_all(b"HTTP/1.1 102 Processing\r\n\r\n").unwrap();
        began.elapsed() > Duration::from_secs(2)
    });
    upstream.write_all(DONE.as_bytes()).unwrap();
    client.next_head().status(200);
}

#[test]
fn interim_responses_do_not_keep_a_call_open_that_its_client_has_left() {
    for method in ["GET", "POST"] {
        let (rig, origin) = in_front_of_socket("timeout = '500ms'");
        let client = rig.request(method, "/").start();
        let (mut upstream, _) = accept(&origin);
        drop(client);
        eventually("the proxy hangs up", || upstream.write_all(b"HTTP/1.1 102 Processing\r\n\r\n").is_err());
        rig.settle();
    }
}

#[test]
fn the_upstream_decides_whether_an_upload_begins() {
    let refusal = "HTTP/1.1 401 Unauthorized\r\nContent-Length: 0\r\n\r\n";
    for (answer, status) in [(refusal, 401), ("HTTP/1.1 100 Continue\r\n\r\n", 100), ("", 100)] {
        let (rig, origin) = in_front_of_socket("forward_1xx = true");
        let upload = rig.request("POST", "/").header("Expect", "100-continue").header("Content-Length", 4);
        let mut client = upload.start();
        let (mut upstream, head) = accept(&origin);
        assert!(head.contains(&"expect: 100-continue".into()), "{head:?}");
        upstream.write_all(answer.as_bytes()).unwrap();
        client.next_head().status(status);
        if status == 100 {
            client.write("body");
            let mut body = [0; 4];
            std::io::Read::read_exact(&mut upstream, &mut body).unwrap();
            upstream.write_all(DONE.as_bytes()).unwrap();
            client.next_head().status(200);
        }
    }
}

fn in_front_of_socket(keys: &str) -> (Rig, TcpListener) {
    let origin = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", origin.local_addr().unwrap());
    (Rig::from_toml(&format!("[upstreams.api]\nurl = '{url}'\n{keys}")), origin)
}

/// The next connection, and the lines of its request's head.
fn accept(origin: &TcpListener) -> (TcpStream, Vec<String>) {
    socket2::SockRef::from(origin).set_read_timeout(Some(DEADLINE)).unwrap();
    let (stream, _) = origin.accept().unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    let lines = BufReader::new(&stream).lines().map(Result::unwrap);
    let head = lines.take_while(|line| !line.is_empty()).collect();
    (stream, head)
}
