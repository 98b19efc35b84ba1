//! Kills the program at random moments under reads, writes and purges. `SEED` picks another run.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use fastrand::Rng;

use crate::admin::Steered;
use crate::disk::process::Process;
use crate::disk::{cached, noise};
use crate::support::{DEADLINE, ok, status};

const KILLS: usize = 50;
const URLS: usize = 40;
const TAGS: usize = 8;

#[derive(Default)]
struct Resource {
    /// What the origin serves.
    version: AtomicU64,
    /// Anything older has been purged, and the purge acknowledged.
    floor: AtomicU64,
}

/// It names its URL and version. Every fifth is too large for memory.
fn body(url: usize, version: u64) -> Vec<u8> {
    let length = if url.is_multiple_of(5) { 300_000 } else { 50 + url * 700 };
    [&version.to_le_bytes()[..], &noise(version << 8 | url as u64, length)].concat()
}

#[track_caller]
fn check(received: &[u8], url: usize, floor: u64) {
    let version = u64::from_le_bytes(*received.first_chunk().expect("a body"));
    assert!(received == body(url, version), "/{url} has a wrong or partial body");
    assert!(version >= floor, "/{url} is at version {version}, though all before {floor} were purged");
}

/// The body of a whole 200. `None` if the process died first.
fn exchange(to: SocketAddr, line: &str, header: &str, body: &str) -> Option<Vec<u8>> {
    let (mut stream, mut reply) = (TcpStream::connect(to).ok()?, Vec::new());
    stream.set_read_timeout(Some(DEADLINE)).ok()?;
    let framing = format!("Connection: close\r\nContent-Length: {}", body.len());
    stream
        .write_all(format!("{line} HTTP/1.1\r\nHost: {to}\r\n{header}{framing}\r\n\r\n{body}").as_bytes())
        .ok()?;
    stream.read_to_end(&mut reply).ok()?;
    let content = reply.split_off(reply.windows(4).position(|it| it == b"\r\n\r\n")? + 4);
    let head = String::from_utf8_lossy(&reply).to_lowercase();
    assert!(head.starts_with("http/1.1 200"), "{line}: {head}");
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).expect("a length");
    (length.parse() == Ok(content.len())).then_some(content)
}

/// One request. `None` once the process is dead.
fn act(rng: &mut Rng, (proxy, admin): (SocketAddr, SocketAddr), resources: &[Resource]) -> Option<()> {
    let url = rng.usize(..URLS);
    let purge = |selector: String| exchange(admin, "POST /api/purge", "", &format!("{{{selector}}}"));
    let change = |url: usize| (url, resources[url].version.fetch_add(1, SeqCst) + 1);
    let changes = match rng.u8(..40) {
        0..3 => Some(vec![change(url)]).filter(|_| exchange(proxy, &format!("PUT /{url}"), "", "").is_some()),
        3..5 => Some(vec![change(url)]).filter(|_| purge(format!(r#""url": "/{url}""#)).is_some()),
        5 => Some((url % TAGS..URLS).step_by(TAGS).map(change).collect())
            .filter(|_| purge(format!(r#""tag": "t{}""#, url % TAGS)).is_some()),
        6..9 => purge(format!(r#""url": "/{url}", "soft": true"#)).map(|_| Vec::new()),
        kind => {
            // A revalidation replaces the head, or with a new version the whole record.
            let header = if kind < 20 { "Cache-Control: no-cache\r\n" } else { "" };
            if kind < 14 {
                change(url);
            }
            let floor = resources[url].floor.load(SeqCst);
            check(&exchange(proxy, &format!("GET /{url}"), header, "")?, url, floor);
            Some(Vec::new())
        }
    };
    changes?.into_iter().for_each(|(url, version)| _ = resources[url].floor.fetch_max(version, SeqCst));
    Some(())
}

#[test]
fn fifty_kills_never_show_a_wrong_partial_or_purged_body() {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().expect("a number"));
    let mut rng = Rng::with_seed(seed);
    let resources: Arc<[Resource]> = (0..URLS).map(|_| Resource::default()).collect();
    let mut process =
        Process::new("stale_while_revalidate = 'forever'", "max_object = '128KiB'\ndisk.size = '2MiB'");
    let served = Arc::clone(&resources);
    process.origin.reply_with(move |seen| {
        let url: usize = seen.target[1..].parse().expect("a number");
        let version = served[url].version.load(SeqCst);
        let reply = match format!("\"{version}\"") {
            _ if seen.method == "PUT" => return ok(""),
            etag if seen.header("if-none-match") == etag => status(304),
            etag => ok(body(url, version)).header("ETag", etag),
        };
        reply.cc("max-age=3600").header("Cache-Tag", format!("t{}", url % TAGS))
    });

    let (addresses, mut survivors) = ((process.port.addr, process.admin_addr()), 0);
    for _ in 0..KILLS {
        std::thread::scope(|scope| {
            for _ in 0..4 {
                let (mut rng, resources) = (rng.fork(), &resources);
                scope.spawn(move || while act(&mut rng, addresses, resources).is_some() {});
            }
            std::thread::sleep(Duration::from_millis(rng.u64(10..200)));
            process.kill();
        });
        process.start();
        for (url, resource) in resources.iter().enumerate() {
            let response = cached(process.get(&format!("/{url}"))).send();
            if response.status != 504 {
                check(&response.status(200).body, url, resource.floor.load(SeqCst));
                survivors += 1;
            }
        }
    }
    assert!(survivors > KILLS * 2, "only {survivors} entries outlived a kill");
    assert!(resources.iter().any(|resource| resource.floor.load(SeqCst) > 0), "no purge was acknowledged");
}
