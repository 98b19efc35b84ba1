use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::signature::{Ed25519KeyPair, KeyPair};
use serde_json::{Value, json};

use super::{Endpoint, accept_only, each_url_is_fetched_once, resource};
use crate::admin::Steered;
use crate::support::*;

/// A signing key, made from its number.
#[derive(Clone, Copy)]
struct Key(u8);

impl Key {
    fn pair(self) -> Ed25519KeyPair {
        Ed25519KeyPair::from_seed_unchecked(&[self.0; 32]).unwrap()
    }

    fn jwks(self) -> Value {
        let x = URL_SAFE_NO_PAD.encode(self.pair().public_key());
        let unusable = json!({ "kty": "future" });
        json!({ "keys": [unusable, { "kty": "OKP", "crv": "Ed25519", "kid": self.0.to_string(), "x": x }] })
    }

    fn sign(self, claims: &Value) -> String {
        let message = message(json!({ "alg": "EdDSA", "kid": self.0.to_string() }), claims);
        format!("{message}.{}", URL_SAFE_NO_PAD.encode(self.pair().sign(message.as_bytes())))
    }
}

fn message(header: Value, claims: &Value) -> String {
    [&header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".")
}

fn with_secret(secret: &[u8], claims: &Value) -> String {
    let message = message(json!({ "alg": "HS256", "kid": "1" }), claims);
    let tag = ring::hmac::sign(&ring::hmac::Key::new(ring::hmac::HMAC_SHA256, secret), message.as_bytes());
    format!("{message}.{}", URL_SAFE_NO_PAD.encode(tag))
}

fn epoch(rig: &Rig, offset: i64) -> u64 {
    rig.time(offset).duration_since(std::time::UNIX_EPOCH).unwrap().as_secs()
}

/// Ann's claims for the next five minutes. A change to null removes a claim.
fn claims(rig: &Rig, changes: Value) -> Value {
    let mut claims = json!({ "iss": "idp", "aud": ["api"], "sub": "ann", "exp": epoch(rig, 300), "jti": fastrand::u64(..) });
    let members = claims.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    claims
}

fn start(jwks: &Endpoint) -> Rig {
    start_with(jwks, "")
}

fn start_with(jwks: &Endpoint, keys: &str) -> Rig {
    let rig = Rig::with(&format!(
        "{keys}\nkeep = '1d'\njwt = {{ jwks_url = '{}', issuer = 'idp', audience = 'api', ignore_claims = 'sid' }}\n\
         [admin]\nlisten = '127.0.0.1:0'",
        jwks.server.uri()
    ));
    rig.origin.reply_with(|seen| resource(seen).header("Vary", "Authorization"));
    rig
}

fn read(rig: &Rig, token: &str) -> Response {
    let response = rig.get("/").bearer(token).send();
    rig.settle();
    response
}

#[test]
fn a_new_token_with_the_same_claims_is_the_same_caller() {
    let jwks = Endpoint::start(Key(1).jwks());
    let rig = start(&jwks);
    let token = |changes| Key(1).sign(&claims(&rig, changes));
    let first = token(json!({ "sid": 1 }));
    read(&rig, &first).stored();
    rig.origin.last().has("authorization", &format!("Bearer {first}"));
    read(&rig, &token(json!({ "sid": 2, "iat": 5 }))).hit();

    let admin = token(json!({ "role": "admin" }));
    let why = rig.explain(json!({ "url": "/", "headers": [format!("Authorization: Bearer {admin}")] }));
    assert_eq!((&why["claim"], &why["setting"]), (&json!("role"), &json!("ignore_claims")), "{why}");
    read(&rig, &admin).stored();
    read(&rig, &token(json!({ "sub": "bob" }))).stored();
    rig.get("/").send().forwarded();
    assert!(rig.read("/api/stats").to_string().contains("claim role differs"));
}

#[test]
fn an_intercepted_host_shares_its_upstreams_keys() {
    let (jwks, other) = (Endpoint::start(Key(1).jwks()), Origin::start());
    let ca = tempfile::TempDir::new().unwrap();
    let rig = Rig::from_toml(&format!(
        "intercept = true\nintercept_ca = '{}'\n[upstreams.api]\nurl = '{{origin}}'\nintercept_hosts = '{}'\n\
         jwt = {{ jwks_url = '{}', issuer = 'idp', audience = 'api' }}",
        ca.path().join("ca").display(),
        other.addr(),
        jwks.server.uri()
    ));
    rig.origin.reply_with(resource);
    other.reply_with(resource);
    let token = || Key(1).sign(&claims(&rig, json!({})));
    read(&rig, &token()).stored();
    let calls = jwks.calls();

    let (url, first) = (format!("{}/", other.url()), token());
    rig.get(&url).bearer(&first).send().stored();
    other.last().has("authorization", &format!("Bearer {first}"));
    rig.settle();
    rig.get(&url).bearer(&token()).send().hit();
    assert_eq!(jwks.calls(), calls);
}

#[test]
fn entries_outlive_every_rotation() {
    let jwks = Endpoint::start(Key(1).jwks());
    let rig = start(&jwks);
    let accepted = accept_only(&rig, "");
    each_url_is_fetched_once(&rig, |_| {
        rig.advance(300);
        *accepted.lock() = Key(1).sign(&claims(&rig, json!({})));
        accepted.lock().clone()
    });
}

#[test]
fn any_other_token_is_forwarded_as_it_is_and_uncached() {
    let jwks = Endpoint::start(Key(1).jwks());
    let rig = start(&jwks);
    let good = claims(&rig, json!({ "exp": epoch(&rig, 30) }));
    read(&rig, &Key(1).sign(&good)).stored();
    let changed = |changes| Key(1).sign(&claims(&rig, changes));
    let signed_by_another = Key(2).sign(&good);
    let unsigned = message(json!({ "alg": "EdDSA", "kid": "1" }), &good);
    for token in [
        changed(json!({ "iss": "other" })),
        changed(json!({ "iss": null })),
        changed(json!({ "aud": "other" })),
        changed(json!({ "aud": null })),
        changed(json!({ "sub": null })),
        changed(json!({ "exp": null })),
        changed(json!({ "exp": epoch(&rig, -1) })),
        changed(json!({ "nbf": epoch(&rig, 10) })),
        format!("{unsigned}.{}", signed_by_another.rsplit('.').next().unwrap()),
        format!("{}.", message(json!({ "alg": "none" }), &good)),
        with_secret(Key(1).pair().public_key().as_ref(), &good),
        signed_by_another,
        "opaque".into(),
    ] {
        read(&rig, &token).not_stored().marked("detail=credentials");
        rig.origin.last().has("authorization", &format!("Bearer {token}"));
    }
    read(&rig, &Key(1).sign(&good)).hit();
    rig.advance(31);
    read(&rig, &Key(1).sign(&good)).marked("detail=credentials");
}

#[test]
fn a_refused_token_gets_no_more_hits() {
    let jwks = Endpoint::start(Key(1).jwks());
    let rig = start(&jwks);
    let [revoked, valid] = [(); 2].map(|()| Key(1).sign(&claims(&rig, json!({}))));
    accept_only(&rig, &valid);
    read(&rig, &valid).stored();
    read(&rig, &revoked).hit();
    rig.request("POST", "/other").bearer(&revoked).send().status(401);
    read(&rig, &revoked).status(401);
    read(&rig, &valid).hit();
}

#[test]
fn a_waiter_does_not_get_the_refusal_of_another_token() {
    let jwks = Endpoint::start(Key(1).jwks());
    let rig = start_with(&jwks, "error_statuses = [401]");
    let [revoked, valid] = [(); 2].map(|()| Key(1).sign(&claims(&rig, json!({}))));
    let gate = Gate::new();
    rig.origin.reply(status(401).cc("max-age=60").held(&gate));
    let [first, second] = rig.queue_up([rig.get("/").bearer(&revoked), rig.get("/").bearer(&valid)]);
    gate.reached_by(1);
    accept_only(&rig, &valid);
    gate.open();
    first.finish().status(401);
    second.finish().is(200, "data");
}

#[test]
fn an_unknown_kid_fetches_the_keys_at_most_once_in_ten_seconds() {
    let jwks = Endpoint::start(Key(1).jwks());
    let rig = start(&jwks);
    let ann = claims(&rig, json!({}));
    read(&rig, &Key(1).sign(&ann)).stored();
    jwks.answers(Key(2).jwks());
    read(&rig, &Key(2).sign(&ann)).hit();
    for key in [1, 3, 4] {
        read(&rig, &Key(key).sign(&ann)).marked("detail=credentials");
    }
    assert_eq!(jwks.calls(), 2);

    jwks.fails();
    rig.advance(10);
    read(&rig, &Key(3).sign(&ann)).marked("detail=credentials");
    assert_eq!(jwks.calls(), 3);
    read(&rig, &Key(2).sign(&claims(&rig, json!({})))).hit();
}

#[test]
fn with_no_keys_tokens_are_forwarded() {
    let jwks = Endpoint::start(json!("no keys"));
    let rig = start(&jwks);
    let token = Key(1).sign(&claims(&rig, json!({})));
    read(&rig, &token).is(200, "data").marked("detail=credentials");
    jwks.answers(Key(1).jwks());
    rig.advance(10);
    eventually("the keys are fetched", || read(&rig, &token).says("hit"));
}

#[test]
fn a_secret_verifies_tokens_and_a_warmed_entry_is_their_callers() {
    let mut rig = Rig::new();
    let token = |rig: &Rig| with_secret(b"shared", &claims(rig, json!({})));
    rig.origin.reply_with(resource);
    let keys = format!(
        "jwt = {{ secret = 'shared', issuer = 'idp', audience = 'api' }}\nwarm = '/'\n\
         warm_headers.Authorization = 'Bearer {}'\n[admin]",
        token(&rig)
    );
    rig.toml = rig.toml.replace("[admin]", &keys);
    rig.restart();
    eventually("the path is warmed", || rig.origin.calls() == 1);
    rig.settle();
    read(&rig, &token(&rig)).hit();
}
