//! Getting one token, by each [`AuthMethod`]. An error never quotes the server's reply, which may repeat a secret.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, header};
use serde_json::Value;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::service_client::{self, ServiceCall};
use crate::http::bearer;
use crate::model::{FOREVER, Timestamp};
use crate::policy::{AuthMethod, GithubApp, OAuth2, Upstream};
use crate::rules::app_token;

/// For a token whose server does not say how long it lasts.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(60 * 60);
/// RFC 6749, 5.2.
const OAUTH_ERRORS: [&str; 6] = [
    "invalid_request",
    "invalid_client",
    "invalid_grant",
    "unauthorized_client",
    "unsupported_grant_type",
    "invalid_scope",
];

pub struct Grant {
    pub header: HeaderValue,
    /// From the moment that it was asked for.
    pub lifetime: Duration,
}

pub async fn obtain(upstream: &Arc<Upstream>, method: &AuthMethod, wall: Timestamp) -> Result<Grant, String> {
    match method {
        AuthMethod::BearerFile(path) => {
            let content = std::fs::read_to_string(path)
                .map_err(|error| format!("cannot read the token file: {error}"))?;
            let header = bearer::header_from_file(&content).ok_or("the token file holds no token")?;
            Ok(Grant { header, lifetime: FOREVER })
        }
        AuthMethod::OAuth2(client) => client_credentials(upstream, client).await,
        AuthMethod::GithubApp(app) => installation_token(upstream, app, wall).await,
    }
}

/// RFC 6749, 4.4, with the client's password in HTTP Basic, which every server must take (2.3.1).
async fn client_credentials(upstream: &Upstream, client: &OAuth2) -> Result<Grant, String> {
    let encode = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
    let mut form = String::from("grant_type=client_credentials");
    if !client.scopes.is_empty() {
        form.extend(["&scope=", &encode(&client.scopes.join(" "))]);
    }
    if let Some(audience) = &client.audience {
        form.extend(["&audience=", &encode(audience)]);
    }
    let login = STANDARD.encode(format!("{}:{}", encode(&client.client_id), encode(&client.client_secret)));
    let mut login = HeaderValue::try_from(format!("Basic {login}")).map_err(|error| error.to_string())?;
    login.set_sensitive(true);
    let content_type = HeaderValue::from_static("application/x-www-form-urlencoded");
    let headers =
        HeaderMap::from_iter([(header::AUTHORIZATION, login), (header::CONTENT_TYPE, content_type)]);
    let server = service_client::server(upstream, &client.token_url);
    let reply = post(&server, &client.token_url.target, headers, form.into()).await?;

    if text(&reply, "token_type").is_some_and(|kind| !kind.eq_ignore_ascii_case("bearer")) {
        return Err("the token endpoint gave a token that is no bearer token".into());
    }
    // Some servers send the number as a string.
    let seconds = reply.get("expires_in").and_then(|it| it.as_f64().or_else(|| it.as_str()?.parse().ok()));
    let lifetime = match seconds {
        Some(seconds) => Duration::from_millis((seconds * 1000.0) as u64).min(FOREVER),
        None => DEFAULT_LIFETIME,
    };
    grant(text(&reply, "access_token"), lifetime)
}

async fn installation_token(
    upstream: &Arc<Upstream>,
    app: &GithubApp,
    wall: Timestamp,
) -> Result<Grant, String> {
    let login = app_token::sign(app, wall).and_then(|token| bearer::header(&token));
    let login = login.ok_or("cannot sign with the app's private key")?;
    let accept = HeaderValue::from_static("application/vnd.github+json");
    let headers = HeaderMap::from_iter([(header::AUTHORIZATION, login), (header::ACCEPT, accept)]);
    let target = format!("/app/installations/{}/access_tokens", app.installation_id);
    let reply = post(upstream, &target, headers, Bytes::new()).await?;

    let expires = text(&reply, "expires_at").and_then(|time| OffsetDateTime::parse(time, &Rfc3339).ok());
    let lifetime = expires.map(|time| Timestamp::from(std::time::SystemTime::from(time)).since(wall));
    grant(text(&reply, "token"), lifetime.unwrap_or(DEFAULT_LIFETIME))
}

async fn post(
    server: &Arc<Upstream>,
    target: &str,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Value, String> {
    let call = ServiceCall { server, method: Method::POST, target, headers, body };
    let (status, body) = call.send().await.map_err(|cause| format!("the token endpoint failed: {cause}"))?;
    let reply: Value = serde_json::from_slice(&body).unwrap_or_default();
    match text(&reply, "error") {
        Some(code) if OAUTH_ERRORS.contains(&code) => {
            Err(format!("the token endpoint answered {status}: {code}"))
        }
        _ if !status.is_success() => Err(format!("the token endpoint answered {status}")),
        _ => Ok(reply),
    }
}

fn text<'a>(reply: &'a Value, name: &str) -> Option<&'a str> {
    reply.get(name)?.as_str()
}

fn grant(token: Option<&str>, lifetime: Duration) -> Result<Grant, String> {
    let header = token.and_then(bearer::header).ok_or("the token endpoint's reply holds no token")?;
    if lifetime.is_zero() {
        return Err("the token endpoint gave a token that has expired".into());
    }
    Ok(Grant { header, lifetime })
}
