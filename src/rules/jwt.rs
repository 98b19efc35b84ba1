//! Verifying a client's bearer JWT (RFC 7519). A [`KeySet`] checks a token, and gives its [`Claims`].
//!
//! Each key has one algorithm, so a token cannot choose how it is verified. Times are left to the caller, which
//! checks them again on every request.

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::json;
use super::key::body::{self, Format};
use crate::model::Timestamp;
use crate::policy::{BodyRules, Jwt, Pointer};

/// A token with no `kid` is tried with this many keys of its algorithm.
const MAX_KEYS_TRIED: usize = 4;

#[derive(Default)]
pub struct KeySet(Vec<Key>);

struct Key {
    id: Option<String>,
    algorithm: Algorithm,
    key: DecodingKey,
}

pub struct Claims {
    /// A digest of the claims outside `ignore_claims`. It stands for the caller.
    pub identity: blake3::Hash,
    /// Those claims, by name and as they were written.
    pub values: Vec<(String, String)>,
    pub not_before: Timestamp,
    pub expires: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// A newer key set might verify it.
    UnknownKey,
    Invalid,
}

#[derive(Deserialize)]
struct Jwks {
    keys: Vec<Value>,
}

#[derive(Deserialize)]
struct RequiredClaims {
    sub: String,
    exp: f64,
    nbf: Option<f64>,
}

impl KeySet {
    /// The public signing keys of a JWK Set (RFC 7517, 5). Keys of other kinds are skipped.
    pub fn from_jwks(text: &[u8]) -> Result<Self, &'static str> {
        let jwks = json::parse(text).and_then(|jwks| serde_json::from_str::<Jwks>(jwks.get()).ok());
        let jwks = jwks.ok_or("is not a JWK Set, which is a JSON object with a list `keys`")?;
        Ok(Self(jwks.keys.iter().filter_map(Key::from_jwk).collect()))
    }

    pub fn from_secret(secret: &str) -> Self {
        let key = DecodingKey::from_secret(secret.as_bytes());
        Self(key.into_iter().map(|key| Key { id: None, algorithm: Algorithm::HS256, key }).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Checks the signature, the issuer and the audience.
    pub fn verify(&self, settings: &Jwt, token: &[u8]) -> Result<Claims, Rejection> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| Rejection::Invalid)?;
        let candidates =
            self.0.iter().filter(|key| key.id.is_none() || header.kid.is_none() || key.id == header.kid);
        if candidates.clone().next().is_none() {
            return Err(Rejection::UnknownKey);
        }
        for key in candidates.filter(|key| key.algorithm == header.alg).take(MAX_KEYS_TRIED) {
            let mut validation = Validation::new(key.algorithm);
            validation.validate_exp = false;
            validation.set_required_spec_claims(&["iss", "aud"]);
            validation.set_issuer(&[&settings.issuer]);
            validation.set_audience(&[&settings.audience]);
            if let Ok(verified) = jsonwebtoken::decode::<Box<RawValue>>(token, &key.key, &validation) {
                return Claims::new(settings, &verified.claims).ok_or(Rejection::Invalid);
            }
        }
        Err(Rejection::Invalid)
    }
}

impl Key {
    fn from_jwk(jwk: &Value) -> Option<Self> {
        let text = |name: &str| jwk.get(name).and_then(Value::as_str);
        let operations = jwk.get("key_ops").and_then(Value::as_array);
        let is_for_signatures = text("use").is_none_or(|purpose| purpose == "sig")
            && operations.is_none_or(|operations| operations.contains(&"verify".into()));
        let algorithm = match (text("kty")?, text("crv"), text("alg")) {
            ("RSA", _, None) => Algorithm::RS256,
            ("RSA", _, Some(name)) if name.starts_with("RS") || name.starts_with("PS") => {
                name.parse().ok()?
            }
            ("EC", Some("P-256"), None | Some("ES256")) => Algorithm::ES256,
            ("EC", Some("P-384"), None | Some("ES384")) => Algorithm::ES384,
            ("OKP", Some("Ed25519"), None | Some("EdDSA")) => Algorithm::EdDSA,
            _ => return None,
        };
        let key = DecodingKey::from_jwk(&Jwk::deserialize(jwk).ok()?).ok()?;
        is_for_signatures.then(|| Self { id: text("kid").map(String::from), algorithm, key })
    }
}

impl Claims {
    /// For a token from the config, which the user vouches for.
    pub fn unverified(settings: &Jwt, token: &[u8]) -> Option<Self> {
        let claims: Box<RawValue> = jsonwebtoken::dangerous::insecure_decode(token).ok()?.claims;
        Self::new(settings, &claims)
    }

    /// `None` without a `sub` or an `exp`, or with a repeated claim.
    fn new(settings: &Jwt, claims: &RawValue) -> Option<Self> {
        let required: RequiredClaims = serde_json::from_str(claims.get()).ok()?;
        if required.sub.is_empty() {
            return None;
        }
        let ignore = settings.ignore_claims.iter().map(|name| Pointer(vec![name.clone()])).collect();
        let rules = BodyRules { sort: true, ignore, only: None };
        let canonical = body::canonical(&rules, &Format::Json, claims.get().as_bytes(), &|_| false)?;
        let mut values = Vec::new();
        for (name, value) in json::members(claims)? {
            let name = json::text(name)?.into_owned();
            if !settings.ignore_claims.contains(&name) {
                values.push((name, value.get().to_owned()));
            }
        }
        let time = |seconds: f64| Timestamp::from_millis((seconds * 1000.0) as u64);
        Some(Self {
            identity: blake3::hash(&canonical.bytes),
            values,
            not_before: time(required.nbf.unwrap_or_default()),
            expires: time(required.exp),
        })
    }
}
