//! The tables `auth` and `jwt`. No error or shown value here quotes a secret.

use std::path::PathBuf;

use url::{Position, Url};

use crate::config::error::Result;
use crate::config::schema::credential_keys::{AUTH, GITHUB_APP, JWT, OAUTH2, field_names};
use crate::config::source::node::{Node, Value};
use crate::http::bearer;
use crate::policy::{Auth, AuthMethod, GithubApp, Jwt, JwtKeys, OAuth2, ServiceUrl};
use crate::rules::app_token;
use crate::rules::jwt::KeySet;

/// The claims that differ between two tokens of one caller.
const IGNORED_CLAIMS: [&str; 4] = ["exp", "iat", "nbf", "jti"];
const SECRET_KEYS: [&str; 2] = ["client_secret", "secret"];

impl Node {
    pub fn auth(&self) -> Result<Auth> {
        let [file, oauth2, github_app, name] = self.fields(field_names(AUTH))?;
        let method = match (file, oauth2, github_app) {
            (Some(file), None, None) => AuthMethod::BearerFile(file.bearer_file()?),
            (None, Some(table), None) => AuthMethod::OAuth2(table.oauth2()?),
            (None, None, Some(table)) => AuthMethod::GithubApp(table.github_app()?),
            _ => return Err(self.error("it takes exactly one of `bearer_file`, `oauth2` and `github_app`")),
        };
        Ok(Auth { name: name.map(Self::filled_text).transpose()?, method })
    }

    pub fn jwt(&self) -> Result<Jwt> {
        let [url, file, secret, _, _, ignored] = self.fields(field_names(JWT))?;
        let keys = match (url, file, secret) {
            (Some(url), None, None) => JwtKeys::Url(url.service_url()?),
            (None, Some(file), None) => JwtKeys::File(file.jwks_file()?),
            (None, None, Some(secret)) => JwtKeys::Secret(secret.filled_text()?),
            _ => return Err(self.error("it takes exactly one of `jwks_url`, `jwks_file` and `secret`")),
        };
        let mut ignore_claims = Vec::from(IGNORED_CLAIMS.map(String::from));
        for claim in ignored.map(Self::words).transpose()?.unwrap_or_default() {
            match claim.text()? {
                "sub" => return Err(claim.error("`sub` says who the caller is, and cannot be ignored")),
                name if name.contains('*') => return Err(claim.invalid("is a glob; name each claim")),
                name => ignore_claims.push(name.into()),
            }
        }
        ignore_claims.sort();
        ignore_claims.dedup();
        let issuer = self.required("issuer")?.filled_text()?;
        let audience = self.required("audience")?.filled_text()?;
        Ok(Jwt { keys, issuer, audience, ignore_claims })
    }

    /// A table with its secrets, and the queries of its URLs, masked.
    pub fn shown_credentials(&self) -> String {
        let Ok(entries) = self.table() else {
            return match self.shown().split_once('?') {
                _ if SECRET_KEYS.contains(&self.key.as_str()) => "***".into(),
                Some((url, _)) => format!("{url}?***"),
                None => self.shown(),
            };
        };
        let pairs: Vec<_> =
            entries.iter().map(|it| format!("{} = {}", it.key, it.shown_credentials())).collect();
        format!("{{ {} }}", pairs.join(", "))
    }

    fn oauth2(&self) -> Result<OAuth2> {
        let [_, _, _, scopes, audience] = self.fields(field_names(OAUTH2))?;
        let scopes = scopes.map(Self::items).unwrap_or_default();
        Ok(OAuth2 {
            token_url: self.required("token_url")?.service_url()?,
            client_id: self.required("client_id")?.filled_text()?,
            client_secret: self.required("client_secret")?.filled_text()?,
            scopes: scopes.iter().map(Self::filled_text).collect::<Result<_>>()?,
            audience: audience.map(Self::filled_text).transpose()?,
        })
    }

    fn github_app(&self) -> Result<GithubApp> {
        self.fields(field_names(GITHUB_APP))?;
        let installation = self.required("installation_id")?;
        let key = self.required("private_key")?;
        let (_, private_key) = key.secret_file()?;
        if app_token::rsa_key(&private_key).is_none() {
            return Err(
                key.invalid("is not a PEM file with an unencrypted RSA private key of 2048 bits or more")
            );
        }
        Ok(GithubApp {
            app_id: self.required("app_id")?.filled_text()?,
            installation_id: installation
                .text()?
                .parse()
                .map_err(|_| installation.invalid("is not a number"))?,
            private_key,
        })
    }

    fn bearer_file(&self) -> Result<PathBuf> {
        let (path, content) = self.file()?;
        if str::from_utf8(&content).ok().and_then(bearer::header_from_file).is_none() {
            return Err(self.invalid("does not hold a token on one line"));
        }
        // The path enters the cache key, and must not mean another file in another working directory.
        std::path::absolute(path).map_err(|error| self.error(error))
    }

    fn jwks_file(&self) -> Result<PathBuf> {
        let (path, content) = self.file()?;
        if KeySet::from_jwks(&content).map_err(|cause| self.invalid(cause))?.is_empty() {
            return Err(self.invalid("has no usable key: an RSA, P-256, P-384 or Ed25519 key for signatures"));
        }
        Ok(path)
    }

    /// Unlike an upstream's URL, it keeps its query and a slash at its end.
    fn service_url(&self) -> Result<ServiceUrl> {
        let url = Url::parse(self.text()?).ok();
        let url = url.filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| self.error("expected an http:// or https:// URL"))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(self.error("the URL cannot hold a user or password"));
        }
        let origin = Self::new(&self.key, &self.source, Value::literal(&url[..Position::BeforePath]));
        Ok(ServiceUrl {
            endpoint: origin.endpoint()?,
            target: url[Position::BeforePath..Position::AfterQuery].into(),
        })
    }

    fn required(&self, key: &str) -> Result<&Node> {
        self.get(key).ok_or_else(|| self.error(format_args!("it needs `{key}`")))
    }

    fn filled_text(&self) -> Result<String> {
        match self.text()? {
            "" => Err(self.error("the value is empty")),
            text => Ok(text.into()),
        }
    }
}
