//! The digests that stored entries carry. They are part of the stored format: a setting at its default
//! contributes nothing, so that a new key leaves the digests of existing configs as they are.

use super::policy_keys::Draft;
use crate::config::Mode;
use crate::policy::{Auth, ErrorWhen, Pointer, Policy, SetCookie, Sharing, Source, Upstream};

/// The conditions and stream endings that the presets had in the first release. No other of a preset's enters a
/// key, so that correcting a preset does not lose its stored entries.
const KEYED_IN_PRESETS: &[&str] = &[
    r#"["equals",["ok"],false]"#,
    r#"["equals",["error"],"token_revoked"]"#,
    r#"["equals",["error"],"token_expired"]"#,
    r#"["equals",["error"],"account_inactive"]"#,
    r#"["equals",["error"],"invalid_auth"]"#,
    r#"["exists",["errors"],true]"#,
    r#"["exists",["error"],true]"#,
    r#"["equals",["type"],"error"]"#,
    r#"["equals",["type"],"response.failed"]"#,
    r#"["equals",["status"],"queued"]"#,
    r#"["exists",["conversation"],true]"#,
    r#"["exists",["response","conversation"],true]"#,
    "[DONE]",
    "response.completed",
    "message_stop",
];

/// The default `error_statuses` of the first release, which stand for today's in the digest of lifetimes.
const FIRST_ERROR_STATUSES: [&str; 7] = ["408", "429", "500", "502", "503", "504", "529"];

pub fn is_keyed_in_presets(canonical: &str) -> bool {
    KEYED_IN_PRESETS.contains(&canonical)
}

fn source_of<'a>(policy: &'a Policy, key: &str) -> Option<&'a Source> {
    policy.settings.iter().find(|setting| setting.key == key).map(|setting| &setting.source)
}

struct Pairs(blake3::Hasher);

impl Pairs {
    fn new(purpose: &str) -> Self {
        Self(blake3::Hasher::new_derive_key(purpose))
    }

    /// One pair for each value, so none for a setting that has none.
    fn add<V: AsRef<[u8]>>(&mut self, name: &str, values: impl IntoIterator<Item = V>) {
        for value in values {
            for field in [name.as_bytes(), value.as_ref()] {
                self.0.update(&(field.len() as u64).to_le_bytes()).update(field);
            }
        }
    }

    fn add_flag(&mut self, name: &str, is_set: bool) {
        if is_set {
            self.add(name, ["true"]);
        }
    }

    fn finish(&self) -> [u8; 32] {
        self.0.finalize().into()
    }
}

pub fn key_seed(upstream: &Upstream, draft: &Draft) -> [u8; 32] {
    let policy = &draft.policy;
    let endpoint = &upstream.endpoint;
    let scheme = if endpoint.tls { "https" } else { "http" };
    let mut pairs = Pairs::new("staleway key seed 1");
    pairs.add("upstream", [&*upstream.name]);
    pairs.add("url", [format!("{scheme}://{}{}", endpoint.authority, endpoint.base_path)]);
    pairs.add("socket", endpoint.socket.iter().map(|path| path.as_os_str().as_encoded_bytes()));
    pairs.add("tls_server_name", &upstream.tls_server_name);
    pairs
        .add("client_cert", upstream.client_identity.iter().map(|it| it.cert.as_os_str().as_encoded_bytes()));
    pairs.add("auth", upstream.auth.iter().flat_map(Auth::identity));
    // Not the keys, which change while the callers stay the same.
    pairs.add("jwt", upstream.jwt.iter().flat_map(|jwt| [&jwt.issuer, &jwt.audience]));
    pairs.add("jwt.ignore_claims", upstream.jwt.iter().flat_map(|jwt| &jwt.ignore_claims));
    pairs.add("mount", Some(&upstream.mount).filter(|mount| !mount.is_empty()));
    pairs.add("host", &upstream.host);
    pairs.add_flag("preserve_host", upstream.preserve_host);
    if policy.sharing != Sharing::Origin || policy.sharing_is_stated {
        pairs.add("sharing", [policy.sharing.name()]);
    }
    pairs.add("credential_headers", &draft.credential_headers);
    pairs.add("ignore_headers", &draft.ignore_headers);
    pairs.add("ignore_cookies", &draft.ignore_cookies);
    pairs.add("credential_params", &draft.credential_params);
    // An empty `query_only` is not an absent one.
    pairs.add("query_only", draft.query_only.as_ref().map(|_| ""));
    pairs.add("query_only", draft.query_only.iter().flatten());
    pairs.add("query_ignore", &draft.query_ignore);
    pairs.add_flag("query_sort", policy.query_sort);
    pairs.add(
        "query_round",
        policy.query_round.iter().map(|(name, step)| format!("{name}={}", step.as_millis())),
    );
    let spelled = |pointer: &Pointer| serde_json::json!(pointer.0).to_string();
    pairs.add_flag("body_sort", policy.body.is_active());
    pairs.add("body_ignore", policy.body.ignore.iter().map(spelled));
    pairs.add("body_only", policy.body.only.as_ref().map(|_| ""));
    pairs.add("body_only", policy.body.only.iter().flatten().map(spelled));
    // Not the globs, so that one more method leaves the entries of the others.
    pairs.add_flag("jsonrpc_reads", policy.jsonrpc_reads.is_some());
    pairs.add("pages.param", policy.pages.as_ref().map(|pages| &pages.param));
    pairs.add("key_headers", &policy.key_headers);
    // These decide what an entry may hold.
    if policy.set_cookie == SetCookie::Bypass {
        pairs.add("set_cookie", ["bypass"]);
    }
    pairs.add("error_when", policy.error_when.iter().filter(|it| it.is_keyed).map(ErrorWhen::canonical));
    pairs.add("denied_when", policy.denied_when.iter().filter(|it| it.is_keyed).map(ErrorWhen::canonical));
    pairs.add_flag("cache_streams", policy.cache_streams);
    let are_presets = matches!(source_of(policy, "stream_ends_with"), Some(Source::Preset(_)));
    let endings = policy.stream_ends_with.iter().filter(|ending| !are_presets || is_keyed_in_presets(ending));
    pairs.add("stream_ends_with", endings);
    pairs.add("volatile_headers", &draft.volatile_headers);
    // Credentials enter the key through the sharing mode. Under `everyone`, a rotated token keeps the cache.
    let mut headers: Vec<_> = upstream.headers.iter().map(|(name, value)| (name.as_str(), value)).collect();
    headers.sort();
    for (name, value) in headers.into_iter().filter(|(name, _)| !policy.credential_headers.contains(name)) {
        pairs.add(&format!("headers.{name}"), [value]);
    }
    pairs.finish()
}

pub fn hash(policy: &Policy, mode: Mode) -> u32 {
    let lifetimes = &policy.lifetimes;
    let mut pairs = Pairs::new("staleway lifetime stamp 1");
    for (name, duration) in [
        ("ttl", lifetimes.ttl),
        ("stale_while_revalidate", lifetimes.stale_while_revalidate),
        ("stale_if_error", lifetimes.stale_if_error),
        ("negative_ttl", lifetimes.negative_ttl),
        ("adaptive_ttl.min", lifetimes.adaptive_ttl.map(|bounds| bounds.min)),
        ("adaptive_ttl.max", lifetimes.adaptive_ttl.map(|bounds| bounds.max)),
        ("keep", Some(lifetimes.keep)),
    ] {
        pairs.add(name, duration.map(|duration| duration.as_millis().to_le_bytes()));
    }
    pairs.add_flag("override_origin", lifetimes.override_origin);
    pairs.add_flag("dev", mode.is_dev());
    pairs.add_flag("ttl_follows_changes", policy.ttl_follows_changes);
    pairs.add_flag("assets_follow_origin", policy.assets_follow_origin);
    if source_of(policy, "error_statuses") == Some(&Source::Default) {
        pairs.add("error_statuses", FIRST_ERROR_STATUSES);
    } else {
        pairs.add("error_statuses", policy.error_statuses.iter().map(http::StatusCode::as_str));
    }
    let [a, b, c, d, ..] = pairs.finish();
    u32::from_le_bytes([a, b, c, d])
}
