//! The keys inside `auth` and `jwt`. Each table is read as a whole, by `values::credentials`, so a [`Field`] only
//! describes its key.

use super::keys::Kind;

/// A key's name, its kind of value and its description.
pub type Field = (&'static str, Kind, &'static str);

pub const AUTH: [Field; 4] = [
    ("bearer_file", Kind::Text, "A file that holds the token. It is read again when it changes."),
    ("oauth2", Kind::Table, "Gets the token by the OAuth 2 client credentials grant."),
    ("github_app", Kind::Table, "Gets the token of a GitHub App's installation."),
    ("name", Kind::Text, "Whose token it is. With Redis, `bearer_file` needs one."),
];

pub const OAUTH2: [Field; 5] = [
    ("token_url", Kind::Text, "The URL of the token endpoint."),
    ("client_id", Kind::Text, "The client's id."),
    ("client_secret", Kind::Secret, "The client's secret."),
    ("scopes", Kind::List, "The scopes to ask for."),
    ("audience", Kind::Text, "The audience to ask for."),
];

pub const GITHUB_APP: [Field; 3] = [
    ("app_id", Kind::Text, "The app's number, or its client ID."),
    ("installation_id", Kind::Integer, "The installation's number."),
    ("private_key", Kind::Text, "The path of the PEM file that GitHub issued."),
];

pub const JWT: [Field; 6] = [
    ("jwks_url", Kind::Text, "The URL of the issuer's JWK Set."),
    ("jwks_file", Kind::Text, "A file that holds the issuer's JWK Set."),
    ("secret", Kind::Secret, "The secret that verifies HS256."),
    ("issuer", Kind::Text, "The `iss` that a token must have."),
    ("audience", Kind::Text, "A value that a token's `aud` must include."),
    (
        "ignore_claims",
        Kind::List,
        "Claims that do not tell callers apart, besides `exp`, `iat`, `nbf` and `jti`.",
    ),
];

pub fn field_names<const N: usize>(fields: [Field; N]) -> [&'static str; N] {
    fields.map(|(name, _, _)| name)
}
