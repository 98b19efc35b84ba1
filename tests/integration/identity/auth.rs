use std::path::Path;
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::{Value, json};

use super::{Endpoint, accept_only, each_url_is_fetched_once};
use crate::admin::Steered;
use crate::support::*;

fn grant(token: &str) -> Value {
    json!({ "access_token": token, "token_type": "Bearer", "expires_in": 300 })
}

fn with_oauth2(tokens: &Endpoint, keys: &str) -> Rig {
    Rig::with(&format!(
        "auth.oauth2 = {{ token_url = '{}/token/?p=1', client_id = 'my app', client_secret = 's3:cret', \
         scopes = ['read', 'a:b'], audience = 'api' }}\n{keys}",
        tokens.server.uri()
    ))
}

#[test]
fn client_credentials_are_sent_as_the_rfc_says_and_replace_the_clients() {
    let tokens = Endpoint::start(grant("one"));
    let rig = with_oauth2(&tokens, "");
    accept_only(&rig, "one");
    let waiting = ["/a", "/b", "/c"].map(|path| rig.get(path).bearer("mine").start());
    for pending in waiting {
        pending.finish().is(200, "data");
    }
    rig.settle();
    rig.get("/a").send().hit();
    let calls = tokens.calls.lock();
    assert_eq!(calls.len(), 1);
    assert_eq!((calls[0].url.path(), calls[0].url.query()), ("/token/", Some("p=1")));
    assert_eq!(calls[0].headers["authorization"], format!("Basic {}", STANDARD.encode("my+app:s3%3Acret")));
    assert_eq!(calls[0].body, b"grant_type=client_credentials&scope=read+a%3Ab&audience=api");
}

#[test]
fn entries_outlive_every_rotation() {
    let tokens = Endpoint::start(grant("token-0"));
    let rig = with_oauth2(&tokens, "keep = '1d'");
    let accepted = accept_only(&rig, "token-0");
    each_url_is_fetched_once(&rig, |rotation| {
        if rotation > 0 {
            *accepted.lock() = format!("token-{rotation}");
            tokens.answers(grant(&accepted.lock()));
            rig.advance(300);
        }
        "ignored".into()
    });
    assert_eq!(tokens.calls(), 25);
}

#[test]
fn a_token_is_renewed_in_the_last_third_of_its_life_with_no_request() {
    let tokens = Endpoint::start(grant("one"));
    let rig = with_oauth2(&tokens, "");
    rig.origin.reply(ok(""));
    rig.get("/").send();
    tokens.answers(grant("two"));
    rig.advance(199);
    rig.get("/").send();
    rig.origin.last().has("authorization", "Bearer one");
    rig.advance(30);
    eventually("the token is renewed", || tokens.calls() == 2);
}

#[test]
fn a_401_renews_the_token_once_and_the_request_is_sent_again() {
    let tokens = Endpoint::start(grant("one"));
    let rig = with_oauth2(&tokens, "methods = ['GET', 'POST']");
    let accepted = accept_only(&rig, "one");
    rig.get("/a").send().status(200);
    *accepted.lock() = "two".into();
    tokens.answers(grant("two"));
    rig.request("POST", "/b").body("q").send().status(200);
    assert_eq!((rig.origin.last().body, tokens.calls()), (b"q".into(), 2));

    *accepted.lock() = "never".into();
    for _ in 0..5 {
        rig.get("/c").send().status(401);
    }
    assert_eq!(tokens.calls(), 3);
}

#[test]
fn a_write_with_a_small_body_is_sent_again_too() {
    let tokens = Endpoint::start(grant("one"));
    let rig = with_oauth2(&tokens, "");
    accept_only(&rig, "two");
    eventually("the first token is granted", || tokens.calls() == 1);
    tokens.answers(grant("two"));
    rig.request("POST", "/").body("new").send().status(200);
    assert_eq!(rig.origin.last().body, b"new");
}

#[test]
fn without_a_token_stale_copies_answer_and_nothing_is_sent() {
    let tokens = Endpoint::start(grant("one"));
    let rig = with_oauth2(&tokens, "stale_if_error = '1h'");
    accept_only(&rig, "one");
    rig.get("/a").send().stored();
    rig.settle();
    tokens.fails();
    rig.advance(300);
    rig.get("/a").send().rescued();
    assert!(rig.get("/b").send().status(502).text().contains("the token endpoint answered 503"));
    rig.origin.was_called(1);
    assert_eq!(tokens.calls(), 2);
    tokens.answers(grant("one"));
    rig.advance(30);
    rig.get("/b").send().status(200);
}

fn holds(directory: &Path, text: &str) -> bool {
    std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).any(|path| {
        if path.is_dir() {
            return holds(&path, text);
        }
        memchr::memmem::find(&std::fs::read(path).unwrap(), text.as_bytes()).is_some()
    })
}

#[test]
fn entries_outlive_a_restart_with_the_token_endpoint_down_and_hold_no_secret() {
    let tokens = Endpoint::start(grant("t0ken"));
    let disk = tempfile::tempdir().unwrap();
    let keys = format!("[store.disk]\npath = {:?}\n[admin]\nlisten = '127.0.0.1:0'", disk.path());
    let mut rig = with_oauth2(&tokens, &keys);
    accept_only(&rig, "t0ken");
    rig.get("/a").send().stored();
    rig.settle();
    let shown = format!("{}{}", rig.read("/api/explain?url=/a"), rig.read("/api/stats"));
    tokens.fails();
    rig.toml = rig.toml.replace("s3:cret", "rotated");
    rig.restart();
    rig.get("/a").send().hit();
    assert!(holds(disk.path(), "data"));
    for secret in ["t0ken", "s3:cret"] {
        assert!(!shown.contains(secret) && !holds(disk.path(), secret));
    }
    rig.toml = rig.toml.replace("'read', ", "");
    rig.restart();
    rig.get("/a").send().status(502);
}

#[test]
fn a_token_file_is_followed_through_a_swapped_symlink() {
    let directory = tempfile::tempdir().unwrap();
    let link = directory.path().join("token");
    let swap = |name: &str, content: &str| {
        std::fs::write(directory.path().join(name), content).unwrap();
        std::os::unix::fs::symlink(name, directory.path().join("next")).unwrap();
        std::fs::rename(directory.path().join("next"), &link).unwrap();
    };
    swap("1", "\u{feff}one\r\n");
    let rig = Rig::with(&format!("auth.bearer_file = {link:?}"));
    accept_only(&rig, "one");
    rig.get("/a").send().stored();
    rig.origin.reply(ok(""));
    swap("2", "two\n");
    eventually("the new token is sent", || {
        rig.get("/b").send();
        rig.origin.last().header("authorization") == "Bearer two"
    });
    rig.get("/a").send().hit();
}

#[test]
fn a_github_app_signs_its_request_for_an_installation_token() {
    let directory = tempfile::tempdir().unwrap();
    let key = directory.path().join("app.pem");
    let openssl = |arguments: &[&str]| Command::new("openssl").args(arguments).output().unwrap().stdout;
    std::fs::write(&key, openssl(&["genrsa", "-traditional", "2048"])).unwrap();
    let public = openssl(&["rsa", "-in", key.to_str().unwrap(), "-RSAPublicKey_out", "-outform", "DER"]);

    let expires = humantime::format_rfc3339_seconds(std::time::SystemTime::now() + DEADLINE * 100);
    let github = Endpoint::start(json!({ "token": "ghs_1", "expires_at": expires.to_string() }));
    let mut rig = Rig::from_toml(&format!(
        "[upstreams.api]\nurl = '{}/api/v3'\nauth.github_app = {{ app_id = 7, installation_id = 9, private_key = {key:?} }}",
        github.server.uri()
    ));
    rig.restart_at(std::time::SystemTime::now());
    rig.get("/repos").send().status(200);

    let calls = github.calls.lock();
    assert_eq!(calls.last().unwrap().headers["authorization"], "Bearer ghs_1");
    let asked = &calls[calls.len() - 2];
    assert_eq!(asked.url.path(), "/api/v3/app/installations/9/access_tokens");
    assert_eq!(asked.headers["content-length"], "0");
    let token = asked.headers["authorization"].to_str().unwrap().strip_prefix("Bearer ").unwrap();
    let mut validation = Validation::new(Algorithm::RS256);
    validation.validate_exp = false;
    let claims: Value =
        jsonwebtoken::decode(token, &DecodingKey::from_rsa_der(&public), &validation).unwrap().claims;
    assert_eq!(claims["iss"], "7");
    assert_eq!(claims["exp"].as_u64().unwrap() - claims["iat"].as_u64().unwrap(), 600);
}
