//! A [`Verifier`] replaces a client's bearer JWT by a digest of its claims, so that a renewed token is the same
//! caller to every part of the cache. A signature is checked once, and a [`VerifiedToken`] is then remembered.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::{HeaderMap, HeaderValue, header};

use super::jwks::{KeyRefresh, Keys, UnknownKey};
use super::keeper::Keeper;
use crate::cache::{ClientToken, RefusedTokens};
use crate::http::bearer;
use crate::model::{Clock, Fingerprint, KeyPart, Timestamp};
use crate::policy::{Jwt, JwtKeys, Upstream};
use crate::rules::jwt::{Claims, KeySet, Rejection};
use crate::rules::key::key_diff;

/// The scheme of the `Authorization` that stands for verified claims. It is part of stored cache keys.
const CLAIMS_SCHEME: &str = "Staleway-Claims ";
/// How long a request with an unknown `kid` waits for new keys, before it is forwarded uncached.
const MAX_KEY_WAIT: Duration = Duration::from_secs(2);

pub struct Verifier {
    settings: Jwt,
    clock: Arc<dyn Clock>,
    keys: Arc<ArcSwap<Keys>>,
    refused: Arc<RefusedTokens>,
    /// A `secret` needs none.
    keeper: Option<Keeper<KeyRefresh>>,
}

pub struct VerifiedToken {
    identity: HeaderValue,
    claims: Arc<Fingerprint>,
    not_before: Timestamp,
    expires: Timestamp,
}

/// What a request's `Authorization` turned out to be.
pub enum TokenCheck {
    Absent,
    /// The header now stands for the token's claims.
    Verified(ClientToken),
    /// The request must not use the cache.
    Unverified,
    /// As `Unverified`, unless `with_new_keys` finds otherwise.
    UnknownKey(Arc<Verifier>, UnknownKey),
}

impl TokenCheck {
    pub fn is_unverified(&self) -> bool {
        matches!(self, Self::Unverified | Self::UnknownKey(..))
    }

    pub fn into_token(self) -> Option<ClientToken> {
        if let Self::Verified(token) = self { Some(token) } else { None }
    }

    /// For `UnknownKey`: waits briefly for new keys, and checks the token again.
    pub async fn with_new_keys(self, headers: &mut HeaderMap) -> Self {
        let Self::UnknownKey(verifier, unknown) = self else { return self };
        if let Some(keeper) = &verifier.keeper {
            keeper.ask(unknown, MAX_KEY_WAIT).await;
        }
        verifier.check(headers)
    }
}

impl Verifier {
    /// The tokens that were refused `before` a reload stay refused.
    pub fn start(
        upstream: &Arc<Upstream>,
        settings: &Jwt,
        clock: &Arc<dyn Clock>,
        before: Option<&Self>,
    ) -> Self {
        let keys = Arc::new(ArcSwap::from_pointee(Keys::new(KeySet::default())));
        let mut keeper = None;
        if let JwtKeys::Secret(secret) = &settings.keys {
            keys.store(Arc::new(Keys::new(KeySet::from_secret(secret))));
        } else {
            keeper = Some(Keeper::start(KeyRefresh::new(Arc::clone(&keys), upstream, &settings.keys, clock)));
        }
        let refused = before.map(|before| Arc::clone(&before.refused)).unwrap_or_default();
        Self { settings: settings.clone(), clock: Arc::clone(clock), keys, refused, keeper }
    }

    pub fn check(self: &Arc<Self>, headers: &mut HeaderMap) -> TokenCheck {
        let mut values = headers.get_all(header::AUTHORIZATION).iter();
        let Some(value) = values.next() else { return TokenCheck::Absent };
        let token = if values.next().is_none() { bearer::token(value) } else { None };
        let Some(token) = token else {
            // A client must not pass for verified claims by sending what stands for them.
            if value.as_bytes().starts_with(CLAIMS_SCHEME.as_bytes()) {
                headers.insert(header::AUTHORIZATION, HeaderValue::from_static("Invalid"));
            }
            return TokenCheck::Unverified;
        };
        let digest = blake3::hash(token);
        let keys = self.keys.load();
        let verified = match keys.verified.get(&digest) {
            Some(verified) => verified,
            None => match keys.set.verify(&self.settings, token).map(VerifiedToken::new) {
                Ok(Some(verified)) => {
                    keys.verified.insert(digest, Arc::clone(&verified));
                    verified
                }
                Err(Rejection::UnknownKey) => {
                    return TokenCheck::UnknownKey(Arc::clone(self), UnknownKey(Arc::clone(&keys)));
                }
                Ok(None) | Err(Rejection::Invalid) => return TokenCheck::Unverified,
            },
        };
        let is_current = (verified.not_before..verified.expires).contains(&self.clock.wall());
        if !is_current || self.refused.contains(&digest) {
            return TokenCheck::Unverified;
        }
        self.replace(headers, &verified, digest).map_or(TokenCheck::Unverified, TokenCheck::Verified)
    }

    /// As `check`, for the token in `warm_headers`. It comes from the config, before there are any keys.
    pub fn trust(&self, headers: &mut HeaderMap) -> Option<ClientToken> {
        let token = bearer::token(headers.get(header::AUTHORIZATION)?)?;
        let digest = blake3::hash(token);
        let verified = VerifiedToken::new(Claims::unverified(&self.settings, token)?)?;
        self.replace(headers, &verified, digest)
    }

    fn replace(
        &self,
        headers: &mut HeaderMap,
        verified: &VerifiedToken,
        digest: blake3::Hash,
    ) -> Option<ClientToken> {
        let header = headers.insert(header::AUTHORIZATION, verified.identity.clone())?;
        Some(ClientToken {
            header,
            digest,
            claims: Arc::clone(&verified.claims),
            refused: Arc::clone(&self.refused),
        })
    }
}

impl VerifiedToken {
    fn new(claims: Claims) -> Option<Arc<Self>> {
        let identity = HeaderValue::try_from(format!("{CLAIMS_SCHEME}{}", claims.identity)).ok()?;
        let Claims { not_before, expires, values, .. } = claims;
        Some(Arc::new(Self { identity, claims: Arc::new(key_diff::of_claims(&values)), not_before, expires }))
    }

    /// The bytes of memory that it takes in a cache.
    pub fn weight(&self) -> u32 {
        u32::try_from(400 + KeyPart::weight_of(&self.claims)).unwrap_or(u32::MAX)
    }
}
