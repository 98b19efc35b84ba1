//! A config as people really write it means the same as its clean form.

use std::time::Duration;

use super::{SECRET, UPSTREAM, load, with_keys};
use crate::config::Config;
use crate::model::FOREVER;
use crate::policy::{Policy, Sharing};

#[test]
fn durations() {
    let five_minutes =
        ["'5m'", "'5 min'", "'5 Minutes'", "' 5m '", "300", "'300'", "300.0", "'4m60s'", "'4m 60s'"];
    for written in five_minutes {
        let ttl = Policy::from_toml(&format!("ttl = {written}")).lifetimes.ttl;
        assert_eq!(ttl, Some(Duration::from_secs(300)), "{written}");
    }
    for (written, ttl) in [
        ("0", Duration::ZERO),
        ("'250ms'", Duration::from_millis(250)),
        ("'1.5H'", Duration::from_secs(5400)),
        ("'Forever'", FOREVER),
        ("'9999y'", FOREVER),
    ] {
        assert_eq!(Policy::from_toml(&format!("ttl = {written}")).lifetimes.ttl, Some(ttl), "{written}");
    }
}

#[test]
fn sizes() {
    for (written, bytes) in
        [("1 GB", 1_000_000_000), ("256mb", 256_000_000), ("512KiB", 512 << 10), ("4096", 4096)]
    {
        assert_eq!(load(UPSTREAM, &[("store.memory", written)]).unwrap().store.memory, bytes, "{written}");
    }
}

#[test]
fn addresses() {
    for (written, address) in [
        ("81", "127.0.0.1:81"),
        (":81", "0.0.0.0:81"),
        ("LocalHost:81", "127.0.0.1:81"),
        ("http://127.0.0.1:81/", "127.0.0.1:81"),
        ("[::1]:81", "[::1]:81"),
    ] {
        assert_eq!(load(UPSTREAM, &[("listen", written)]).unwrap().listen.to_string(), address);
    }
    assert!(!with_keys("").unwrap().admin.chosen);
    assert_eq!(load(UPSTREAM, &[("admin.listen", "OFF")]).unwrap().admin.listen, None);
}

#[test]
fn urls_mounts_and_hosts() {
    let keys = [("url", "HTTPS://API.Test:443/V1/"), ("mount", "/a/"), ("host", "A.Local")];
    let upstream = &load(UPSTREAM, &keys).unwrap().upstreams[0];
    let endpoint = &upstream.endpoint;
    assert_eq!((endpoint.tls, endpoint.authority.as_str(), &*endpoint.base_path), (true, "api.test", "/V1"));
    assert_eq!((&*upstream.mount, upstream.host.as_deref()), ("/a", Some("a.local")));
}

#[test]
fn one_string_is_a_list_and_letter_case_is_free() {
    let policy = Policy::from_toml(
        "ignore_headers = 'X-A, X-{B,C}'\nerror_statuses = '503,500'\nsharing = 'Per_Caller'",
    );
    assert!(["x-a", "x-b", "x-c"].iter().all(|name| policy.ignore_headers.contains(name)));
    assert_eq!(policy.error_statuses, [500, 503]);
    assert_eq!(policy.sharing, Sharing::PerCaller);
    let trusted = load(UPSTREAM, &[("trusted_proxies", "10.0.0.0/8, ::1")]).unwrap().trusted_proxies;
    assert_eq!(trusted, ["10.0.0.0/8".parse().unwrap(), "::1/128".parse().unwrap()]);
}

#[test]
fn methods_and_headers_in_any_letter_case() {
    let hash = |keys: &str| {
        let policy = Policy::from_toml(keys);
        format!("{:?} {:?}", policy.methods, policy.key_headers)
    };
    let clean = hash("methods = ['POST']\nkey_headers = ['x-team']");
    assert_eq!(hash("methods = 'post'\nkey_headers = 'X-TEAM'"), clean);
    assert_eq!(hash("methods = ['Post']\nkey_headers = ['X-Team']"), clean);
    assert_ne!(hash(""), clean);
    assert_eq!(with_keys("headers = { X-API-kEy = 'Ab' }").unwrap().upstreams[0].headers["x-api-key"], "Ab");
}

#[test]
fn what_could_mean_two_things_is_refused_with_the_cause() {
    for (keys, cause) in [
        ("headers = { Authorization = 'Bearer ${EMPTY}' }", "EMPTY is not set, or is empty"),
        ("ttl = '5M'", "minutes or months"),
        ("ttl = '1,5h'", "not a duration"),
        ("[store]\nmemory = '1,000MB'", "not a size"),
    ] {
        let error = with_keys(keys).unwrap_err().to_string();
        assert!(error.contains(cause), "{keys}: {error}");
    }
}

#[test]
fn variables_expand() {
    let config =
        with_keys("headers = { A = 'x ${SECRET} y', B = '${EMPTY:-b}${UNSET:-}', C = '$${SECRET} $1' }");
    let headers = &config.unwrap().upstreams[0].headers;
    assert_eq!(headers["a"], format!("x {SECRET} y"));
    assert_eq!(headers["b"], "b");
    assert_eq!(headers["c"], "${SECRET} $1");
}

#[test]
fn files_from_windows_with_paths_beside_them() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("staleway.toml");
    let ca = directory.path().join("ca.pem");
    std::fs::write(&ca, rcgen::generate_simple_self_signed(["ca.test".into()]).unwrap().cert.pem()).unwrap();
    let text = format!("\u{feff}{UPSTREAM}ca_file = 'ca.pem'\n").replace('\n', "\r\n");
    for bytes in [text.clone().into_bytes(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        std::fs::write(&file, bytes).unwrap();
        assert_eq!(Config::load(&file).unwrap().upstreams[0].ca_file.as_ref(), Some(&ca));
    }
}
