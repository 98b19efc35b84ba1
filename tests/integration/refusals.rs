//! The limits of docs/limits.md, from both sides of each.

use std::fs;
use std::net::TcpStream;
use std::process::{Command, Stdio};

use bytes::Bytes;
use h2::client::SendRequest;

use crate::admin::Steered;
use crate::support::*;

#[test]
fn connections_past_the_limit_get_a_503_until_one_closes() {
    let rig = Rig::from_toml("max_connections = 2\n[upstreams.api]\nurl = '{origin}'");
    rig.origin.reply(fresh("v1"));
    let mut seated = [rig.get("/").start(), rig.get("/").start()];
    seated.iter_mut().for_each(|client| client.has_received("v1"));
    let refusal = rig.get("/").send();
    refusal.problem(503, "proxy_internal_response").has("retry-after", "1").has("connection", "close");
    block_on(async {
        let (response, _) = http2(&rig).await.send_request(get("/"), true).unwrap();
        assert_eq!(response.await.unwrap().status(), 503);
    });
    drop(seated);
    eventually("there is room again", || rig.get("/").send().status == 200);
}

pub fn under_ulimit(flags: &str, origin: &Origin) -> Binary {
    let mut command = Command::new("/bin/sh");
    let script = format!(r#"ulimit {flags} && exec "$@""#);
    command.env_clear().args(["-c", &script, "sh", env!("CARGO_BIN_EXE_staleway")]);
    Binary::start(command.args([&origin.url(), "--workers", "1"]).stdin(Stdio::null()))
}

fn crowd(binary: &Binary, size: usize) -> Vec<TcpStream> {
    (0..size).map(|_| TcpStream::connect(binary.addr()).unwrap()).collect()
}

#[test]
fn the_soft_limit_on_files_is_raised() {
    let origin = Origin::start();
    origin.reply(ok("alive"));
    let binary = under_ulimit("-S -n 48", &origin);
    let _crowd = crowd(&binary, 64);
    binary.get("/").send().is(200, "alive");
}

#[test]
fn clients_leave_descriptors_for_the_upstream() {
    let origin = Origin::start();
    origin.reply(ok("alive"));
    let binary = under_ulimit("-n 160", &origin);
    let mut early = Pending::raw(binary.addr(), "GET / HTTP/1.1\r\n");
    let _crowd = crowd(&binary, 125);
    eventually("the log names the cause", || {
        binary.log().contains("120 are open, all that the limit on open")
    });
    early.write("Host: a\r\n\r\n");
    early.finish().is(200, "alive");
}

#[cfg(target_os = "linux")]
#[test]
fn without_descriptors_it_does_not_spin() {
    let origin = Origin::start();
    let binary = under_ulimit("-n 32", &origin);
    let _crowd = crowd(&binary, 64);
    eventually("accepting fails", || binary.log().contains("cannot accept"));
    let ticks = || {
        let stat = fs::read_to_string(format!("/proc/{}/stat", binary.id())).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u32>().unwrap()).sum::<u32>()
    };
    let before = ticks();
    // That nothing happens can only be seen over some time.
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert!(ticks() - before < 10, "it used a tenth of a core");
}

#[test]
fn a_target_may_have_16_kib() {
    let rig = Rig::new();
    rig.origin.reply(ok("fits"));
    rig.get(&format!("/{}", "x".repeat(16_383))).send().is(200, "fits");
    rig.get(&format!("/?{}", "x".repeat(16_383))).send().problem(414, "http_request_error");
    rig.origin.was_called(1);
}

#[test]
fn an_upstreams_head_may_have_64_kib_and_256_fields() {
    let rig = Rig::new();
    rig.origin.reply(ok("fits").header("x-big", "x".repeat(65_000)));
    rig.get("/").send().is(200, "fits");
    let many = (0..256).fold(ok(""), |reply, n| reply.header(&format!("x-{n}"), n));
    for reply in [ok("").header("x-big", "x".repeat(200_000)), many] {
        rig.origin.reply(reply);
        rig.get("/").send().problem(502, "http_protocol_error");
    }
}

async fn http2(rig: &Rig) -> SendRequest<Bytes> {
    let socket = tokio::net::TcpStream::connect(rig.addr()).await.unwrap();
    let (sender, connection) = h2::client::handshake(socket).await.unwrap();
    tokio::spawn(connection);
    sender.ready().await.unwrap()
}

fn get(target: &str) -> http::Request<()> {
    http::Request::get(format!("http://a{target}")).body(()).unwrap()
}

#[test]
fn http_2_bounds_streams_and_heads() {
    let rig = Rig::new();
    rig.origin.reply(ok("fits"));
    block_on(async {
        let mut sender = http2(&rig).await;
        for (size, status) in [(60_000, 200), (66_000, 431)] {
            let mut request = get("/");
            request.headers_mut().insert("x-big", "0".repeat(size).parse().unwrap());
            assert_eq!(sender.send_request(request, true).unwrap().0.await.unwrap().status(), status);
        }
        assert_eq!(sender.current_max_send_streams(), 256);
    });
}

#[test]
fn a_flood_of_http_2_resets_ends_the_connection() {
    use std::io::{Read, Write};
    let frame = |kind: u8, flags: u8, stream: u32, payload: &[u8]| {
        [&[0, 0, payload.len() as u8, kind, flags][..], &stream.to_be_bytes(), payload].concat()
    };
    let rig = Rig::new();
    let mut flood = [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec(), frame(4, 0, 0, &[])].concat();
    for stream in (1..).step_by(2).take(600) {
        // HEADERS for `GET http://a/`, then RST_STREAM with CANCEL.
        flood.extend(frame(1, 5, stream, &[0x82, 0x86, 0x84, 1, 1, b'a']));
        flood.extend(frame(3, 0, stream, &[0, 0, 0, 8]));
    }
    let (mut socket, mut reply) = (TcpStream::connect(rig.addr()).unwrap(), Vec::new());
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket.write_all(&flood).unwrap();
    socket.read_to_end(&mut reply).unwrap();
    assert!(reply.ends_with(b"\0\0\0\x0btoo_many_resets"), "no ENHANCE_YOUR_CALM in {reply:?}");
}

#[test]
fn the_129th_variant_pushes_out_the_oldest() {
    let rig = Rig::new();
    rig.origin.reply_with(|seen| fresh(seen.header("x-n")).header("Vary", "x-n"));
    let variant = |n: u32| rig.get("/").header("x-n", n).send();
    (0..129).for_each(|n| _ = variant(n).stored());
    variant(1).is(200, "1").hit();
    variant(0).is(200, "0").forwarded();
}

#[test]
fn a_response_with_over_1024_tags_is_not_stored() {
    let rig = Rig::new();
    let tagged =
        |count| fresh("v1").header("Cache-Tag", (0..count).map(|n| format!("{n},")).collect::<String>());
    rig.prime("/fits", tagged(1024));
    rig.origin.reply(tagged(1025));
    rig.get("/").send().is(200, "v1").not_stored();
}

fn nested(open: &str, middle: &str, close: &str, depth: usize) -> String {
    [&open.repeat(depth), middle, &close.repeat(depth)].concat()
}

#[test]
fn json_of_any_depth_is_looked_into() {
    let rig = Rig::with("error_when = [{ json = '/ok', equals = false }, { json = '/deep', equals = 1 }]");
    let body = |ok| format!(r#"{{"deep":{},"ok":{ok}}}"#, nested("[", "", "]", 200_000));
    rig.prime("/good", fresh(body(true)));
    rig.origin.reply(fresh(body(false)));
    rig.get("/bad").send().is(200, body(false)).not_stored();
}

#[test]
fn graphql_that_is_too_deep_or_long_is_forwarded_uncached() {
    let rig = Rig::with("preset = 'graphql'\nttl = '1m'");
    rig.origin.reply(ok(r#"{"data":{}}"#));
    let ask = |query: &str| {
        rig.request("POST", "/").header("Content-Type", "application/graphql").body(query).send()
    };
    ask(&nested("{a", "", "}", 120)).stored();
    for query in [
        nested("{a", "", "}", 130),
        nested("{a", "", "}", 30_000),
        format!("{{a(b:{})}}", nested("[", "1", "]", 30_000)),
        format!("{{a(b:{})}}", nested("{c:", "1", "}", 20_000)),
        format!("query($b:{}){{a}}", nested("[", "Int", "]", 30_000)),
        format!("{{{}}}", "a ".repeat(50_001)),
    ] {
        ask(&query).status(200).not_stored();
        assert!(rig.origin.last().body == query.as_bytes());
    }
}

#[test]
fn an_admin_body_is_bounded_in_size_and_depth() {
    let rig = Rig::with("[admin]\nlisten = '127.0.0.1:0'");
    let purge = |body: String| Request::new(rig.admin_addr(), "POST", "/api/purge").body(body).send();
    let padded = |size: usize| format!(r#"{{"all":true}}{}"#, " ".repeat(size - 12));
    purge(padded(2 << 20)).status(200);
    purge(padded((2 << 20) + 1)).status(413);
    assert!(
        purge(format!(r#"{{"url":{}}}"#, nested("[", "", "]", 100_000))).status(400).text().contains("JSON")
    );
}
