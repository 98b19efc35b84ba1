//! Adapts cookies that were set for the upstream's address to the proxy's address.
//!
//! [`Jar`] rewrites `Set-Cookie` in a response, and [`restore_names`] undoes its renaming in later requests.

use http::{HeaderMap, HeaderValue, header};

use crate::http::{fields, paths};
use crate::policy::Upstream;

/// Goes before `__Host-` and `__Secure-`, which a client takes only from HTTPS, and the first only for `Path=/`.
const NAME_PREFIX: &[u8] = b"staleway";

/// Where a client keeps an upstream's cookies.
pub struct Jar<'a> {
    pub upstream: &'a Upstream,
    pub tls: bool,
    pub is_cross_site: bool,
}

impl Jar<'_> {
    pub fn adjust(&self, response: &mut HeaderMap) {
        for (_, line) in response.iter_mut().filter(|(name, _)| *name == header::SET_COOKIE) {
            let fitted = self.fit(line.as_bytes()).join(&b"; "[..]);
            replace(line, &fitted);
        }
    }

    fn fit(&self, line: &[u8]) -> Vec<Vec<u8>> {
        let mut parts = split_cookie(line);
        let pair = parts.next().unwrap_or_default();
        let keeps_name = !has_reserved_prefix(pair) || (self.tls && self.upstream.mount.is_empty());
        let mut fitted = vec![if keeps_name { pair.into() } else { [NAME_PREFIX, pair].concat() }];
        for attribute in parts.filter(|part| !part.is_empty()) {
            let (name, value) = fields::split_once(attribute, b'=').unwrap_or((attribute, b""));
            let value = std::str::from_utf8(value.trim_ascii()).unwrap_or_default();
            fitted.push(match &*name.trim_ascii().to_ascii_lowercase() {
                b"domain" => continue,
                b"secure" | b"partitioned" | b"samesite" if self.is_cross_site => continue,
                b"secure" | b"partitioned" if !self.tls => continue,
                // `None` is refused without `Secure`.
                b"samesite" if !self.tls && value.eq_ignore_ascii_case("none") => b"SameSite=Lax".into(),
                b"path" if value.starts_with('/') => format!("Path={}", self.path(value)).into(),
                _ => attribute.into(),
            });
        }
        // A cross-site cookie needs all three. A browser that reports such a request counts loopback as secure.
        if self.is_cross_site {
            fitted.push(b"SameSite=None; Secure; Partitioned".into());
        }
        fitted
    }

    /// A cookie stays below its mount, so that no other upstream is sent it.
    fn path(&self, upstream_path: &str) -> String {
        let base = &self.upstream.endpoint.base_path;
        let mount = &self.upstream.mount;
        let covers_base = paths::below(base, upstream_path.trim_end_matches('/')).is_some();
        let below = if covers_base { "" } else { paths::below(upstream_path, base).unwrap_or(upstream_path) };
        let path = format!("{mount}{below}");
        if path.is_empty() { "/".into() } else { path }
    }
}

/// Gives a request's cookies the names that the upstream set them under.
pub fn restore_names(request: &mut HeaderMap) {
    fn real(pair: &[u8]) -> Option<&[u8]> {
        pair.strip_prefix(NAME_PREFIX).filter(|pair| has_reserved_prefix(pair))
    }
    for (_, line) in request.iter_mut().filter(|(name, _)| *name == header::COOKIE) {
        if split_cookie(line.as_bytes()).any(|pair| real(pair).is_some()) {
            let pairs: Vec<_> =
                split_cookie(line.as_bytes()).map(|pair| real(pair).unwrap_or(pair)).collect();
            let restored = pairs.join(&b"; "[..]);
            replace(line, &restored);
        }
    }
}

/// In a cookie, quotes hide no semicolon (RFC 6265, 5.2).
fn split_cookie(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|&byte| byte == b';').map(<[u8]>::trim_ascii)
}

fn has_reserved_prefix(pair: &[u8]) -> bool {
    [&b"__host-"[..], b"__secure-", b"__http-"]
        .iter()
        .any(|prefix| pair.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix)))
}

fn replace(line: &mut HeaderValue, text: &[u8]) {
    if let Ok(value) = HeaderValue::from_bytes(text) {
        *line = value;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::http::header_map as headers;

    fn fitted(mount: &str, tls: bool, is_cross_site: bool, line: &str) -> String {
        let config = format!("[upstreams.api]\nurl = 'https://api.test/v1'\nmount = '{mount}'");
        let upstream = &Config::from_toml(&config).unwrap().upstreams[0];
        let mut response = headers(&[("set-cookie", line)]);
        Jar { upstream, tls, is_cross_site }.adjust(&mut response);
        response["set-cookie"].to_str().unwrap().into()
    }

    #[test]
    fn a_path_follows_the_mount() {
        for (mount, theirs, ours) in [
            ("/m", "/", "/m"),
            ("/m", "/v1/", "/m"),
            ("/m", "/v1/auth", "/m/auth"),
            ("/", "/v1", "/"),
            ("/", "/v1/auth/", "/auth/"),
        ] {
            assert_eq!(
                fitted(mount, false, false, &format!("a=1;path={theirs}")),
                format!("a=1; Path={ours}")
            );
        }
    }

    #[test]
    fn attributes_fit_the_connection() {
        let line = "__Secure-id=Secure; DOMAIN=.api.test; secure; SameSite=None; HttpOnly";
        assert_eq!(fitted("/", false, false, line), "staleway__Secure-id=Secure; SameSite=Lax; HttpOnly");
        assert_eq!(fitted("/", true, false, line), "__Secure-id=Secure; secure; SameSite=None; HttpOnly");
        assert_eq!(
            fitted("/", false, true, "a=1; SameSite=Strict"),
            "a=1; SameSite=None; Secure; Partitioned"
        );
    }
}
