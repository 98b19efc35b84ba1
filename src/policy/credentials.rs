//! [`Auth`] says how the proxy gets its own token for an upstream, and [`Jwt`] how it verifies its clients' tokens.
//! They hold secrets, so none of them is `Debug`.

use std::path::PathBuf;

use super::Endpoint;

#[derive(Clone, PartialEq, Eq)]
pub struct Auth {
    /// Whose token it is, in the user's words.
    pub name: Option<String>,
    pub method: AuthMethod,
}

#[derive(Clone, PartialEq, Eq)]
pub enum AuthMethod {
    BearerFile(PathBuf),
    OAuth2(OAuth2),
    GithubApp(GithubApp),
}

/// The client credentials grant (RFC 6749, 4.4).
#[derive(Clone, PartialEq, Eq)]
pub struct OAuth2 {
    pub token_url: ServiceUrl,
    pub client_id: String,
    pub client_secret: String,
    pub scopes: Vec<String>,
    pub audience: Option<String>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct GithubApp {
    /// The app's number, or its client ID.
    pub app_id: String,
    pub installation_id: u64,
    /// The content of the PEM file.
    pub private_key: Vec<u8>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Jwt {
    pub keys: JwtKeys,
    pub issuer: String,
    pub audience: String,
    /// Sorted, with the built-in ones.
    pub ignore_claims: Vec<String>,
}

#[derive(Clone, PartialEq, Eq)]
pub enum JwtKeys {
    Url(ServiceUrl),
    File(PathBuf),
    Secret(String),
}

/// A URL that the proxy calls for itself.
#[derive(Clone, PartialEq, Eq)]
pub struct ServiceUrl {
    /// It has no base path.
    pub endpoint: Endpoint,
    /// The path and query.
    pub target: String,
}

impl Auth {
    /// What `Authorization` holds until a request is sent. It is part of stored cache keys.
    pub const PLACEHOLDER: &str = "Staleway-Auth";

    /// The settings that say whose token it is, without the secrets.
    pub fn identity(&self) -> Vec<String> {
        let method = match &self.method {
            AuthMethod::BearerFile(path) => serde_json::json!(["bearer_file", path.display().to_string()]),
            AuthMethod::OAuth2(OAuth2 { token_url, client_id, scopes, audience, .. }) => {
                let ServiceUrl { endpoint, target } = token_url;
                let host = endpoint.authority.as_str();
                serde_json::json!(["oauth2", endpoint.tls, host, target, client_id, scopes, audience])
            }
            AuthMethod::GithubApp(app) => serde_json::json!(["github_app", app.app_id, app.installation_id]),
        };
        [method.to_string()].into_iter().chain(self.name.clone()).collect()
    }
}
