//! Random ordinary requests go to one copy of a deterministic API directly, and to another through the proxy. The two
//! answers must mean the same. `SEED=n` repeats one run, and `SEEDS=n` makes more.

mod api;

use std::io::Read;
use std::sync::Arc;

use fastrand::Rng;

use self::api::{Api, KINDS};
use crate::support::*;

const REQUESTS: usize = 250;
/// Each preset caches at least one of these.
const PATHS: [&str; 6] = [
    "/graphql",
    "/api/users.info",
    "/v1/models/a",
    "/v1/embeddings",
    "/api/public/v2/prompts/a",
    "/api/v1/query",
];

#[test]
fn on_default_settings() {
    compare_runs("");
}

#[test]
fn under_a_ttl() {
    compare_runs("ttl = '1m'");
    compare_runs("ttl = '1m'\nstale_while_revalidate = '1h'\nnegative_ttl = '1m'\noverride_origin = true");
}

#[test]
fn under_each_preset() {
    for file in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config/presets")).unwrap() {
        compare_runs(&format!("preset = {:?}", file.unwrap().path().file_stem().unwrap()));
    }
}

fn compare_runs(keys: &str) {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let seeds = number("SEED").map_or(0..number("SEEDS").unwrap_or(6), |seed| seed..seed + 1);
    let hits: usize = seeds.map(|seed| compare_run(keys, seed)).sum();
    assert!(hits > 0, "nothing came from the cache with {keys:?}");
}

/// Returns how many requests were hits.
fn compare_run(keys: &str, seed: u64) -> usize {
    let (rig, direct) = (Rig::with(keys), Origin::start());
    let (api, twin) = (Arc::<Api>::default(), Api::default());
    let served = Arc::clone(&api);
    direct.reply_with(move |seen| served.answer(seen));
    rig.origin.reply_with(move |seen| twin.answer(seen));

    let mut rng = Rng::with_seed(seed);
    let mut request = random_request(&mut rng, None, &api);
    let mut hits = 0;
    for step in 0..REQUESTS {
        request = random_request(&mut rng, Some(&request), &api);
        let whole = api.representation(&request).body;
        let [expected, got] = [direct.addr(), rig.addr()].map(|to| {
            let mut sent = Request::new(to, &request.method, &request.target);
            for (name, value) in &request.headers.0 {
                sent = sent.header(name, value);
            }
            if request.body.is_empty() { sent.send() } else { sent.body(&request.body).send() }
        });
        if let Err(difference) = compare(&request, &whole, &expected, &got) {
            panic!(
                "{difference}, with {keys:?} and SEED={seed}, at request {step}:\n{} {} {:?}\n\n\
                 directly: {expected:?}\n\nproxied: {got:?}",
                request.method, request.target, request.headers
            );
        }
        hits += usize::from(got.says("hit"));
        rig.settle();
        if rng.u8(..25) == 0 {
            rig.advance(rng.u64(1..120));
        }
    }
    hits
}

/// A request that mostly repeats the one before, since a cache goes wrong on requests that are nearly the same.
fn random_request(rng: &mut Rng, last: Option<&Seen>, api: &Api) -> Seen {
    let pick = |rng: &mut Rng, choices: &[&'static str]| choices[rng.usize(..choices.len())];
    let mut request = Seen::default();
    let base = match last {
        Some(last) if rng.u8(..12) > 0 => last.target.split("&x").next().unwrap().to_owned(),
        _ => format!("{}?query=%7Ba%7D&kind={}", pick(rng, &PATHS), pick(rng, &KINDS)),
    };
    request.target =
        base + "&x" + pick(rng, &["", "", "", "", "", "", "&token=a", "&token=b", "&apikey=a", "&apikey=b"]);
    request.method =
        if rng.u8(..4) > 0 { "GET" } else { pick(rng, &["HEAD", "POST", "POST", "PUT", "DELETE"]) }.into();
    if matches!(request.method.as_str(), "POST" | "PUT") {
        request.headers.push("content-type", "application/json");
        request.body = pick(rng, &[r#"{"query":"{a}"}"#, r#"{"query":"{b}"}"#]).into();
    }
    for (name, values) in [
        ("accept", &["", "*/*", "application/json", "application/xml"][..]),
        ("accept-language", &["", "", "en", "de"]),
        ("accept-encoding", &["", "gzip", "identity", "gzip, br"]),
        ("authorization", &["", "", "Bearer a", "Bearer b", "HMAC"]),
        ("x-api-key", &["", "", "", "a", "b"]),
        ("cookie", &["", "", "", "id=a", "id=b"]),
    ] {
        let kept = last.map(|last| last.header(name)).filter(|_| rng.u8(..6) > 0);
        let value = kept.unwrap_or_else(|| pick(rng, values).into());
        if !value.is_empty() {
            request.headers.push(name, value);
        }
    }

    let tag = if rng.bool() { api.representation(&request).etag } else { "\"other\"".into() };
    let range = pick(
        rng,
        &["bytes=0-", "bytes=3-9", "bytes=20-", "bytes=-7", "bytes=9000-", "items=0-9", "items=10-19"],
    );
    match (request.method.as_str(), rng.u8(..12)) {
        (_, 0) => request.headers.push("if-match", tag),
        ("GET" | "HEAD", 1 | 2) => request.headers.push("if-none-match", tag),
        ("GET", 3..=5) => request.headers.push("range", range),
        ("GET", 6) => request.headers.0.extend([("range".into(), range.into()), ("if-range".into(), tag)]),
        (_, 7) => request.headers.push("cache-control", pick(rng, &["no-cache", "no-store", "max-age=0"])),
        _ => {}
    }
    let signature = api::signature(&request);
    if let Some((_, value)) = request.headers.0.iter_mut().find(|(_, value)| value.starts_with("HMAC")) {
        *value = signature;
    }
    request
}

/// Two answers mean the same if they hold the same content. Either may be compressed for a client that accepts that,
/// and the proxy may answer a byte range with the `whole`.
fn compare(request: &Seen, whole: &[u8], direct: &Response, proxied: &Response) -> Result<(), &'static str> {
    let require = |holds: bool, difference| if holds { Ok(()) } else { Err(difference) };
    let is_compressed = proxied.header("content-encoding") == "gzip";
    require(!is_compressed || request.header("accept-encoding").starts_with("gzip"), "an unaccepted coding")?;
    let is_byte_range = direct.header("content-range").starts_with("bytes");
    if is_byte_range && proxied.status == 200 {
        return require(content(proxied) == whole, "another whole");
    }
    require(proxied.status == direct.status, "another status")?;
    if matches!(direct.status, 304 | 416) {
        return Ok(());
    }
    require(proxied.header("content-type") == direct.header("content-type"), "another type")?;
    let tag = |response: &Response| response.header("etag").trim_start_matches("W/").to_owned();
    require(tag(proxied) == tag(direct), "another ETag")?;
    if is_byte_range {
        let encoded = if is_compressed { api::gzip(whole) } else { whole.to_vec() };
        let span = api::span(&request.header("range"), encoded.len()).unwrap();
        let content_range = format!("bytes {}-{}/{}", span.start, span.end - 1, encoded.len());
        return require(
            proxied.header("content-range") == content_range && proxied.body == encoded[span],
            "another part",
        );
    }
    require(proxied.header("content-range") == direct.header("content-range"), "other items")?;
    require(content(proxied) == content(direct), "another body")
}

fn content(response: &Response) -> Vec<u8> {
    if response.header("content-encoding") != "gzip" || response.body.is_empty() {
        return response.body.clone();
    }
    let mut decoded = Vec::new();
    flate2::read::GzDecoder::new(&response.body[..]).read_to_end(&mut decoded).unwrap();
    decoded
}
