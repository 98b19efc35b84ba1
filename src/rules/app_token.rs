//! The JWT with which a GitHub App asks for an installation's token.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::rand::SystemRandom;
use ring::signature::{RSA_PKCS1_SHA256, RsaKeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;

use crate::model::Timestamp;
use crate::policy::GithubApp;

/// Takes PKCS#1, as GitHub issues it, and PKCS#8.
pub fn rsa_key(pem: &[u8]) -> Option<RsaKeyPair> {
    let pem = pem.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(pem);
    match PrivateKeyDer::from_pem_slice(pem).ok()? {
        PrivateKeyDer::Pkcs1(key) => RsaKeyPair::from_der(key.secret_pkcs1_der()).ok(),
        PrivateKeyDer::Pkcs8(key) => RsaKeyPair::from_pkcs8(key.secret_pkcs8_der()).ok(),
        _ => None,
    }
}

/// GitHub advises an `iat` a minute in the past, against clock drift, and allows an `exp` up to ten minutes ahead.
pub fn sign(app: &GithubApp, wall: Timestamp) -> Option<String> {
    let now = wall.millis() / 1000;
    let claims = serde_json::json!({ "iat": now.saturating_sub(60), "exp": now + 540, "iss": app.app_id });
    let header = URL_SAFE_NO_PAD.encode(r#"{"alg":"RS256","typ":"JWT"}"#);
    let message = format!("{header}.{}", URL_SAFE_NO_PAD.encode(claims.to_string()));
    let key = rsa_key(&app.private_key)?;
    let mut signature = vec![0; key.public().modulus_len()];
    key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), message.as_bytes(), &mut signature).ok()?;
    Some(format!("{message}.{}", URL_SAFE_NO_PAD.encode(signature)))
}
