//! The listener as `HTTPS_PROXY` and `HTTP_PROXY`, with curl as the client where TLS is needed.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::TempDir;
use tokio_tungstenite::tungstenite::{self, Message};

use crate::support::*;
use crate::tls::authority::{Authority, crypto};
use crate::tls::mirror::Mirror;
use crate::wrapping::{Session, printed, wrap};

/// A long-running intercepting proxy, with a CA directory of its own.
struct Intercepting {
    rig: Rig,
    directory: TempDir,
}

impl Intercepting {
    fn start(toml: &str) -> Self {
        let directory = TempDir::new().unwrap();
        let keys = format!("intercept = true\nintercept_ca = '{}'\n", directory.path().join("ca").display());
        Self { rig: Rig::from_toml(&(keys + toml)), directory }
    }

    fn with(keys: &str) -> Self {
        Self::start(&format!("[upstreams.api]\nurl = '{{origin}}/v1'\nmount = '/api'\n{keys}"))
    }

    fn ca(&self) -> PathBuf {
        self.directory.path().join("ca/ca.pem")
    }

    /// The response's head and body.
    fn curl(&self, arguments: &[&str]) -> String {
        let mut curl = Command::new("curl");
        curl.args(["-qsSi", "--suppress-connect-headers", "--noproxy", "", "--proxy", &self.rig.url("")]);
        printed(curl.arg("--cacert").arg(self.ca()).args(arguments)).to_lowercase()
    }

    /// TLS to `server`, inside a tunnel.
    fn tls(&self, server: SocketAddr) -> StreamOwned<ClientConnection, TcpStream> {
        let (status, stream) = connect(self.rig.addr(), &server.to_string(), "");
        assert_eq!(status, 200);
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(self.ca()).unwrap()).unwrap();
        let builder = ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions();
        let config = builder.unwrap().with_root_certificates(roots).with_no_client_auth();
        StreamOwned::new(ClientConnection::new(Arc::new(config), server.ip().into()).unwrap(), stream)
    }
}

fn read_until(stream: &mut impl Read, end: &str) -> String {
    let (mut text, mut byte) = (String::new(), [0]);
    while !text.ends_with(end) {
        stream.read_exact(&mut byte).unwrap();
        text.push(byte[0].into());
    }
    text
}

fn connect(proxy: SocketAddr, server: &str, headers: &str) -> (u16, TcpStream) {
    let mut stream = TcpStream::connect(proxy).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    write!(stream, "CONNECT {server} HTTP/1.1\r\nHost: {server}\r\n{headers}\r\n").unwrap();
    (read_until(&mut stream, "\r\n\r\n")[9..12].parse().unwrap(), stream)
}

#[test]
fn every_way_in_shares_entries_and_only_the_mount_rewrites_links() {
    let proxy = Intercepting::with("");
    let (rig, url) = (&proxy.rig, proxy.rig.origin.url());
    rig.origin.reply(fresh("v1").header("Content-Location", format!("{url}/v1/b")));
    let absolute = rig.get(&format!("{url}/v1/a?x")).header("Proxy-Authorization", "Basic dTpw");
    absolute.send().stored().has("content-location", &format!("{url}/v1/b"));
    assert_eq!(rig.origin.last().lacks("proxy-authorization").target, "/v1/a?x");
    rig.get("/api/a?x").send().hit().has("content-location", &rig.url("/api/b"));
    rig.get(&rig.url("/api/a?x")).send().hit();

    let (plain, secure) = (format!("{url}/v1/a?x"), format!("https://{}/v1/a?x", rig.origin.addr()));
    for (flags, url, version) in [
        (["--http2", "-p"], &secure, "http/2 200"),
        (["--http1.1", "-p"], &secure, "http/1.1 200"),
        (["--http1.1", "--proxytunnel"], &plain, "http/1.1 200"),
    ] {
        let response = proxy.curl(&[flags[0], flags[1], url]);
        assert!(response.starts_with(version) && response.contains("staleway; hit"), "{response}");
    }
    rig.origin.was_called(1);
}

#[test]
fn early_hints_keep_their_links() {
    let proxy = Intercepting::with("forward_1xx = true");
    let hints = "HTTP/1.1 103 Early Hints\r\nLink: </v1/a.css>; rel=preload\r\n\r\n";
    proxy.rig.origin.reply(Reply::raw(hints).body("HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\ndone"));
    let mut client = proxy.rig.get(&format!("{}/v1/a", proxy.rig.origin.url())).start();
    client.next_head().status(103).has("link", "</v1/a.css>; rel=preload");
    client.finish().is(200, "done");
}

#[test]
fn a_path_outside_the_base_path_and_another_host_go_nowhere() {
    let (proxy, other) = (Intercepting::with(""), Origin::start());
    let (rig, url) = (&proxy.rig, proxy.rig.origin.url());
    for path in ["/", "/api/a", "/v10", "/v1/../secret", "/v1/%2e%2e/secret"] {
        rig.get(&format!("{url}{path}")).send().problem(403, "http_request_denied");
    }
    rig.get(&format!("{}/v1/a", other.url())).send().problem(403, "http_request_denied");
    for server in [other.addr(), rig.addr()] {
        assert_eq!(connect(rig.addr(), &server.to_string(), "").0, 403);
    }
    assert_eq!(connect(rig.addr(), "127.0.0.1", "").0, 400);
    let secure = format!("https://{}/v1/a", rig.origin.addr());
    for version in ["--http1.1", "--http2"] {
        assert!(proxy.curl(&[version, "-H", &format!("Host: {}", other.addr()), &secure]).contains(" 421 "));
    }
    rig.origin.was_called(0);
    other.was_called(0);
}

#[test]
fn upstreams_at_one_host_are_told_apart_by_their_base_paths() {
    let proxy =
        Intercepting::with("headers.X-Of = 'v1'\n[upstreams.root]\nurl = '{origin}'\nheaders.X-Of = 'root'");
    let origin = &proxy.rig.origin;
    origin.reply_with(|seen| ok(format!("{} {}", seen.header("x-of"), seen.target)));
    for (path, expected) in [("/v1", "v1 /v1"), ("/v1/a", "v1 /v1/a"), ("/api/a", "root /api/a")] {
        proxy.rig.get(&format!("{}{path}", origin.url())).send().is(200, expected);
    }
}

#[test]
fn another_host_gets_the_policy_and_its_own_entries_but_no_credentials() {
    let other = Origin::start();
    let keys = format!(
        "ttl = '1m'\nsharing = 'everyone'\nheaders.Authorization = 'Bearer ours'\nintercept_hosts = '127.0.0.*:{}'",
        other.addr().port()
    );
    let proxy = Intercepting::with(&keys);
    proxy.rig.origin.reply(ok("own"));
    other.reply(ok("other"));
    for (origin, body) in [(&proxy.rig.origin, "own"), (&other, "other")] {
        let request = proxy.rig.get(&format!("{}/v1/a", origin.url()));
        request.clone().send().is(200, body).stored();
        request.send().is(200, body).hit();
    }
    proxy.rig.origin.last().has("authorization", "Bearer ours");
    other.last().lacks("authorization").has("host", &other.addr().to_string());
}

#[test]
fn another_host_over_tls_is_verified_and_gets_no_client_certificate() {
    let ca = Authority::new("ca");
    let (server, client) = (ca.issue("localhost"), ca.issue("client"));
    let [own, open, demanding] = [Some(&ca), None, Some(&ca)].map(|ca| Mirror::tls(&server, &["h2"], ca));
    let url = |mirror: &Mirror| format!("https://localhost:{}", mirror.addr.port());
    let files =
        [ca.ca_file(), ca.file("client_cert", &client.cert), ca.file("client_key", &client.key)].concat();
    let proxy = Intercepting::start(&format!(
        "[upstreams.api]\nurl = '{}'\nintercept_hosts = 'localhost'\n{files}",
        url(&own)
    ));
    assert!(proxy.curl(&[&url(&own)]).contains(&client.fingerprint()));
    assert!(proxy.curl(&[&url(&open)]).contains(&format!("x-uri: {}/", url(&open))));
    assert!(proxy.curl(&[&url(&demanding)]).starts_with("http/2 502"));
}

#[test]
fn a_listed_host_is_tunnelled_or_relayed_untouched() {
    let (ca, plain) = (Authority::new("ca"), Origin::start());
    let mirror = Mirror::https(&ca.issue("localhost"));
    let secure = format!("localhost:{}", mirror.addr.port());
    let proxy = Intercepting::start(&format!(
        "intercept_tunnel = ['{secure}', '{}']\n[upstreams.api]\nurl = '{{origin}}'",
        plain.addr()
    ));
    // The client trusts only the server's own CA.
    fs::write(proxy.ca(), ca.pem()).unwrap();
    let response = proxy.curl(&["-d", "ping", &format!("https://{secure}/")]);
    assert!(response.ends_with("ping") && !response.contains("cache-status"), "{response}");

    plain.reply_with(|seen| fresh(&seen.body));
    let request = proxy.rig.request("PUT", &format!("{}/a?b", plain.url())).body("ping");
    request.header("Proxy-Authorization", "Basic dTpw").send().is(200, "ping").lacks("cache-status");
    assert_eq!(plain.last().lacks("proxy-authorization").lacks("via").target, "/a?b");
    plain.go_down();
    assert_eq!(connect(proxy.rig.addr(), &plain.addr().to_string(), "").0, 502);
}

#[test]
fn a_stream_flows_inside_a_tunnel_and_a_shutdown_waits_for_it() {
    let (mut proxy, gate) = (Intercepting::with(""), Gate::new());
    let (server, listener) = (proxy.rig.origin.addr(), proxy.rig.addr());
    let events = status(200).header("Content-Type", "text/event-stream").chunked();
    proxy.rig.origin.reply(events.body("data: 1").pause(&gate).body("data: 2"));
    let mut stream = proxy.tls(server);
    write!(stream, "GET /v1/events HTTP/1.1\r\nHost: {server}\r\n\r\n").unwrap();
    read_until(&mut stream, "data: 1");
    std::thread::scope(|scope| {
        scope.spawn(|| proxy.rig.stop());
        eventually("the listener closes", || TcpStream::connect(listener).is_err());
        gate.open();
        read_until(&mut stream, "data: 2\r\n0\r\n\r\n");
        drop(stream);
    });
}

#[test]
fn a_websocket_works_inside_a_tunnel() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let server = listener.local_addr().unwrap();
    let proxy = Intercepting::start(&format!("[upstreams.ws]\nurl = 'http://{server}'"));
    std::thread::spawn(move || {
        let mut socket = tungstenite::accept(listener.accept().unwrap().0).unwrap();
        let message = socket.read().unwrap();
        socket.send(message).unwrap();
    });
    let (mut socket, _) = tungstenite::client(format!("wss://{server}/chat"), proxy.tls(server)).unwrap();
    socket.send(Message::text("echo")).unwrap();
    assert_eq!(socket.read().unwrap(), Message::text("echo"));
}

#[test]
fn the_ca_is_made_once_with_a_private_key_and_signs_strictly_valid_certificates() {
    let mut proxy = Intercepting::with("");
    let first = fs::read_to_string(proxy.ca()).unwrap();
    proxy.rig.restart();
    let directory = proxy.directory.path().join("ca");
    let set = format!("intercept_ca={}", directory.display());
    assert_eq!(printed(Binary::command().args(["ca", "--set", &set])), first);
    assert_eq!(fs::metadata(directory.join("ca-key.pem")).unwrap().permissions().mode() & 0o777, 0o600);

    let script = r#"openssl s_client -proxy "$1" -connect "$2" </dev/null 2>/dev/null |
        openssl verify -x509_strict -purpose sslserver -verify_ip 127.0.0.1 -CAfile "$0""#;
    let addresses = [proxy.rig.addr(), proxy.rig.origin.addr()].map(|it| it.to_string());
    assert_eq!(
        printed(Command::new("sh").args(["-c", script]).arg(proxy.ca()).args(addresses)),
        "stdin: OK\n"
    );

    let data = TempDir::new().unwrap();
    let other = printed(Binary::command().arg("ca").env("XDG_DATA_HOME", data.path()));
    assert_eq!(fs::read_to_string(data.path().join("staleway/ca/ca.pem")).unwrap(), other);
    fs::write(proxy.ca(), other).unwrap();
    let mixed = Binary::command().args(["ca", "--set", &set]).output().unwrap();
    assert!(!mixed.status.success() && String::from_utf8_lossy(&mixed.stderr).contains("not a pair"));
}

#[test]
fn a_wrapped_command_trusts_this_runs_ca_beside_its_own_and_leaves_no_file() {
    let (origin, ca, home) = (Origin::start(), Authority::new("ca"), TempDir::new().unwrap());
    origin.reply(fresh("v1"));
    let mirror = Mirror::https(&ca.issue("localhost"));
    let trusted = TempDir::new().unwrap();
    fs::write(trusted.path().join("own.pem"), ca.pem()).unwrap();
    let script = format!(
        r#"curl -sS https://{0}/a https://{0}/a "$STALEWAY_URL/a" && curl -sSd ping https://localhost:{1}/"#,
        origin.addr(),
        mirror.addr.port()
    );
    for command in ["serve", "dev"] {
        let disk = trusted.path().join(command);
        let mut run =
            wrap(&[command, &origin.url(), "--intercept", "--disk", disk.to_str().unwrap()], &script);
        run.env("CURL_CA_BUNDLE", trusted.path().join("own.pem")).env("NO_PROXY", "127.0.0.1");
        assert_eq!(printed(run.env("XDG_DATA_HOME", home.path()).env("TMPDIR", home.path())), "v1v1v1ping");
    }
    origin.was_called(2);
    assert_eq!(fs::read_dir(home.path()).unwrap().count(), 0);
}

#[test]
fn loopback_is_exempt_unless_an_upstream_is_there() {
    let script = r#"echo "$NO_PROXY $no_proxy $NODE_USE_ENV_PROXY""#;
    let names = "localhost,127.0.0.1,::1";
    assert_eq!(
        printed(&mut wrap(&["http://api.invalid", "--intercept"], script)),
        format!("{names} {names} 1\n")
    );
    assert_eq!(printed(&mut wrap(&["http://localhost:1", "--intercept"], script)), "  1\n");
}

#[test]
fn only_this_runs_password_opens_other_hosts_and_never_offline() {
    use base64::prelude::{BASE64_STANDARD, Engine};
    let (origin, other, directory) = (Origin::start(), Origin::start(), TempDir::new().unwrap());
    for (offline, with_password) in [("--offline=false", 200), ("--offline", 403)] {
        let flags = ["dev", &origin.url(), "--intercept", "--log-level=off", "--access-log=false", offline];
        let mut command = wrap(&flags, r#"echo "$HTTPS_PROXY"; read -r _"#);
        let mut session = Session::start(command.current_dir(&directory));
        let line = session.line();
        let (credentials, proxy) = line.strip_prefix("http://").unwrap().split_once('@').unwrap();
        let status = |server: &Origin, credentials: Option<&str>| {
            let header = credentials
                .map(|it| format!("Proxy-Authorization: Basic {}\r\n", BASE64_STANDARD.encode(it)));
            connect(proxy.parse().unwrap(), &server.addr().to_string(), &header.unwrap_or_default()).0
        };
        let attempts = [Some(credentials), None, Some("staleway:wrong")];
        assert_eq!(attempts.map(|it| status(&other, it)), [with_password, 403, 403]);
        assert_eq!(attempts.map(|it| status(&origin, it)), [200, 200, 403]);
    }
}

#[test]
fn a_wrapped_command_reaches_the_admin_listener_offline_too() {
    let (origin, directory) = (Origin::start(), TempDir::new().unwrap());
    let script = r#"curl -sS -o /dev/null -w '%{http_code}' "$STALEWAY_ADMIN_URL/api/stats""#;
    origin.reply(fresh("v1"));
    let mut recording = wrap(&["dev", &origin.url()], r#"curl -sS "$STALEWAY_URL/a""#);
    assert_eq!(printed(recording.current_dir(&directory)), "v1");
    let mut offline = wrap(&["dev", &origin.url(), "--intercept", "--offline"], script);
    assert_eq!(printed(offline.current_dir(&directory)), "200");
}

#[test]
fn its_own_connections_follow_the_inherited_proxy_unless_that_is_itself() {
    let (origin, outer) = (Origin::start(), Origin::start());
    origin.reply(ok("direct"));
    outer.reply(ok("relayed"));
    let (port, script) = (Port::reserve(), format!("curl -sS {}/a", origin.url()));
    let flags = [&origin.url(), "--intercept", "--listen", &port.addr.to_string()];
    for (inherited, expected) in
        [(outer.url(), "relayed"), (format!("localhost:{}", port.addr.port()), "direct")]
    {
        assert_eq!(printed(wrap(&flags, &script).env("http_proxy", inherited)), expected);
    }
}

#[test]
fn explain_and_purge_take_the_upstreams_own_url() {
    let origin = Origin::start();
    origin.reply(fresh("v1"));
    let script =
        r#"curl -s "$U"; "$S" explain "$U" | grep -c 'A hit'; "$S" purge "$U" >/dev/null; curl -s "$U""#;
    let mut command = wrap(&[&format!("/api={}/v1", origin.url()), "--intercept"], script);
    assert_eq!(printed(command.env("U", format!("{}/v1/a", origin.url()))), "v11\nv1");
    origin.was_called(2);
}

#[test]
fn what_was_recorded_at_each_host_replays_and_no_tunnel_opens() {
    let (origin, other, listed) = (Origin::start(), Origin::start(), Origin::start());
    let directory = TempDir::new().unwrap();
    origin.reply(ok("own "));
    other.reply(ok("other "));
    let hosts = format!("intercept_hosts={}", other.addr());
    let tunnel = format!("intercept_tunnel={}", listed.addr());
    let script = format!(
        "curl -sS {}/a {}/a; curl -so /dev/null -w '%{{http_code}}' {}/a",
        origin.url(),
        other.url(),
        listed.url()
    );
    listed.reply(ok("listed"));
    let run = |flags: &[&str]| printed(wrap(flags, &script).current_dir(&directory));
    assert_eq!(run(&["record", &origin.url(), "--intercept", "--set", &hosts]), "own other 200");
    assert_eq!(run(&["replay", "--intercept", "--set", &tunnel]), "own other 403");
    [origin, other, listed].iter().for_each(|server| server.was_called(1));
}
