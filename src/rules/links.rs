//! URLs as the upstream spells them, and as its clients do.

use http::{HeaderMap, HeaderName, HeaderValue, header};
use url::{Position, Url};

use super::key::{query, secrets};
use super::lists::pages;
use crate::http::{fields, paths};
use crate::model::ResourceId;
use crate::policy::{Endpoint, Policy, Upstream};

/// What writes and purges call the entries of `target`, a path and query below the mount. It has no
/// credentials, and other secrets are masked, so it is the same for every caller.
pub fn resource(upstream: &Upstream, policy: &Policy, target: &str) -> ResourceId {
    let pages::Split { rest, cursor } = pages::split_target(policy, target);
    let mut public = query::public(policy, &rest);
    if let Some((pages, cursor)) = policy.pages.as_ref().zip(cursor) {
        public = pages::with_cursor(pages, &public, &cursor).into();
    }
    let below = if public.contains('%') { paths::normalise(&public).into() } else { public };
    let url = [upstream.mount.as_str(), &secrets::mask_built_in(&below)].concat();
    ResourceId { upstream: upstream.name.clone(), url: url.into() }
}

pub fn origin(upstream: &Upstream) -> String {
    origin_of(&upstream.endpoint)
}

pub fn origin_of(endpoint: &Endpoint) -> String {
    format!("{}://{}", if endpoint.tls { "https" } else { "http" }, endpoint.authority)
}

/// The target below the mount that `reference` names, in a response to `target`. `None` if it points elsewhere.
/// `host` is the Host that was sent, where that was not the upstream's own.
pub fn resolve(upstream: &Upstream, target: &str, host: Option<&str>, reference: &str) -> Option<String> {
    let base_path = &upstream.endpoint.base_path;
    let base = Url::parse(&format!("{}{base_path}{target}", origin(upstream))).ok()?;
    let url = base.join(reference).ok()?;
    let at_sent_host = host.is_some_and(|host| host.eq_ignore_ascii_case(url.authority()));
    if url.origin() != base.origin() && !at_sent_host {
        return None;
    }
    paths::below(&url[Position::BeforePath..Position::AfterQuery], base_path).map(String::from)
}

/// The target below the mount that `reference` names, as a path or URL of the proxy at `host`.
pub fn resolve_at_proxy(upstream: &Upstream, host: Option<&str>, reference: &str) -> Option<String> {
    // TLS may end in front of the proxy, so either scheme counts.
    let scheme = if reference.starts_with("https:") { "https" } else { "http" };
    let base = Url::parse(&format!("{scheme}://{}", host.unwrap_or("invalid"))).ok()?;
    let url = base.join(reference).ok()?;
    if url.origin() != base.origin() {
        return None;
    }
    paths::below(&url[Position::BeforePath..Position::AfterQuery], &upstream.mount).map(String::from)
}

pub fn holds_links(name: &HeaderName) -> bool {
    name == header::LINK
        || name == header::LOCATION
        || name == header::CONTENT_LOCATION
        || name == header::REFRESH
}

/// Replaces each URL of the headers that hold links by what `change` makes of it.
pub fn change_all(headers: &mut HeaderMap, change: impl Fn(&str) -> String) {
    for (name, value) in headers.iter_mut().filter(|(name, _)| holds_links(name)) {
        let Ok(text) = std::str::from_utf8(value.as_bytes()) else { continue };
        let changed = if name == header::LINK { change_link_line(text, &change) } else { change(text) };
        if let Ok(changed) = HeaderValue::from_bytes(changed.as_bytes()) {
            *value = changed;
        }
    }
}

fn change_link_line(line: &str, change: impl Fn(&str) -> String) -> String {
    let mut changed = String::with_capacity(line.len() + 32);
    let mut rest = line;
    while let Some((before, url, after)) = next_link(rest) {
        changed.extend([before, "<", &change(url), ">"]);
        rest = after;
    }
    changed + rest
}

/// The URL of the first link in a `Link` line that has this relation.
pub fn related<'a>(line: &'a str, relation: &str) -> Option<&'a str> {
    let mut rest = line;
    while let Some((_, url, after)) = next_link(rest) {
        let own = fields::split(after.as_bytes(), b',')
            .next()
            .filter(|own| own.starts_with(b";"))
            .unwrap_or_default();
        let mut parameters = fields::split(own, b';').map(fields::parameter);
        let relations =
            parameters.find(|(name, _)| name.eq_ignore_ascii_case(b"rel")).and_then(|(_, value)| value);
        if relations
            .unwrap_or_default()
            .split(|byte| *byte == b' ')
            .any(|it| it.eq_ignore_ascii_case(relation.as_bytes()))
        {
            return Some(url);
        }
        rest = after;
    }
    None
}

/// The text before the next `<url>` that stands outside quotes, the URL, and the text after it (RFC 8288, 3).
fn next_link(line: &str) -> Option<(&str, &str, &str)> {
    let mut quoted = false;
    let mut escaped = false;
    let start = line.find(|letter| {
        match letter {
            _ if escaped => escaped = false,
            '\\' if quoted => escaped = true,
            '"' => quoted = !quoted,
            _ => return letter == '<' && !quoted,
        }
        false
    })?;
    let (before, link) = line.split_at(start);
    let (url, after) = link.strip_prefix('<')?.split_once('>')?;
    Some((before, url, after))
}

/// `reference` as a client must use it, who reaches the proxy at `front`: `https://host`, or empty if unknown.
pub fn towards_proxy(upstream: &Upstream, front: &str, reference: &str) -> Option<String> {
    let is_path = reference.starts_with('/') && !reference.starts_with("//");
    let target = if is_path { reference } else { after_origin(&upstream.endpoint, reference)? };
    let (target, fragment) = target.split_at(target.find('#').unwrap_or(target.len()));
    let Some(below) = paths::below(target, &upstream.endpoint.base_path) else {
        // The proxy cannot reach it, and as a bare path it would lead to the wrong place.
        if is_path && upstream.endpoint.socket.is_none() {
            return Some(origin(upstream) + reference);
        }
        return None;
    };
    let root = if upstream.mount.is_empty() && !below.starts_with('/') { "/" } else { &upstream.mount };
    let front = if is_path { "" } else { front };
    // A bare path that starts with two slashes would name a host. Browsers skip tabs, and take `\` for `/`.
    let names_host =
        below.strip_prefix('/').is_some_and(|rest| rest.trim_start_matches('\t').starts_with(['/', '\\']));
    let guard = if front.is_empty() && root.is_empty() && names_host { "/." } else { "" };
    Some(format!("{front}{guard}{root}{below}{fragment}"))
}

/// Makes the links in a response of a replica or a fallback point where those of `url` would. `position` is the
/// server's in `Upstream::endpoints`.
pub fn towards_url(upstream: &Upstream, position: usize, headers: &mut HeaderMap) {
    let Some((endpoint, _)) = upstream.endpoints().nth(position) else { return };
    let translate = |reference: &str| {
        let is_path = reference.starts_with('/') && !reference.starts_with("//");
        let target = if is_path { reference } else { after_origin(endpoint, reference)? };
        let (target, fragment) = target.split_at(target.find('#').unwrap_or(target.len()));
        let below = paths::below(target, &endpoint.base_path)?;
        let base_path = &upstream.endpoint.base_path;
        // A bare path must stay one that names no host.
        let stays_path = is_path && *base_path == endpoint.base_path;
        let origin = if stays_path { String::new() } else { origin(upstream) };
        Some(format!("{origin}{base_path}{below}{fragment}"))
    };
    if upstream.rewrite_links {
        change_all(headers, |reference| translate(reference).unwrap_or_else(|| reference.to_owned()));
    }
}

/// What follows the scheme and authority, if those are the endpoint's.
fn after_origin<'a>(endpoint: &Endpoint, reference: &'a str) -> Option<&'a str> {
    let (scheme, rest) = reference.split_once("//")?;
    let (authority, target) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let (own_scheme, default_port) = if endpoint.tls { ("https:", ":443") } else { ("http:", ":80") };
    let authority = authority.strip_suffix(default_port).unwrap_or(authority);
    let is_own = (scheme.is_empty() || scheme.eq_ignore_ascii_case(own_scheme))
        && authority.eq_ignore_ascii_case(endpoint.authority.as_str());
    is_own.then_some(target)
}

/// Masks the request's own secrets where a link repeats them, so that they are neither stored nor shared.
///
/// A plain mask stands for the request's first parameter of that name. Any other has its number after the mask.
pub fn without_secrets(policy: &Policy, target: &str, url: &str) -> String {
    query::replace_pairs(url, |pair| {
        let value = query::value(pair);
        if value.is_empty() || !secrets::is_secret(policy, pair) {
            return None;
        }
        if own_secret_named_like(policy, target, pair).is_some_and(|own| query::value(own) == value) {
            return Some(query::masked(pair));
        }
        let number = secrets::in_target(policy, target).position(|own| query::value(own) == value)?;
        Some(format!("{}{number}", query::masked(pair)))
    })
}

/// Puts a request's own secrets where `without_secrets` left masks.
pub fn with_secrets(policy: &Policy, target: &str, url: &str) -> String {
    query::replace_pairs(url, |pair| {
        let (name, value) = pair.split_once('=')?;
        let own = match value.strip_prefix(query::MASK)? {
            "" => own_secret_named_like(policy, target, pair)?,
            number => secrets::in_target(policy, target).nth(number.parse().ok()?)?,
        };
        Some(format!("{name}={}", own.split_once('=')?.1))
    })
}

fn own_secret_named_like<'a>(policy: &'a Policy, target: &'a str, pair: &str) -> Option<&'a str> {
    secrets::in_target(policy, target).find(|own| query::name(own) == query::name(pair))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::http::header_map as headers;

    fn rewritten(mount: &str, reference: &str) -> String {
        let config = format!("[upstreams.api]\nurl = 'https://api.test/v1'\nmount = '{mount}'");
        let upstream = &Config::from_toml(&config).unwrap().upstreams[0];
        towards_proxy(upstream, "http://proxy", reference).unwrap_or(reference.into())
    }

    #[test]
    fn only_links_to_the_upstream_lead_to_the_proxy() {
        for (reference, expected) in [
            ("https://API.test:443/v1/a%2Fb?page=2#top", "http://proxy/m/a%2Fb?page=2#top"),
            ("//api.test/v1", "http://proxy/m"),
            ("/v1/a", "/m/a"),
            ("/login", "https://api.test/login"),
            ("https://api.test/v10", "https://api.test/v10"),
            ("https://api.test.evil/v1/a", "https://api.test.evil/v1/a"),
            ("http://api.test/v1/a", "http://api.test/v1/a"),
            ("a?next=https://api.test/v1", "a?next=https://api.test/v1"),
        ] {
            assert_eq!(rewritten("/m", reference), expected);
        }
        assert_eq!(rewritten("/", "/v1//evil.test"), "/.//evil.test");
        assert_eq!(rewritten("/", "/v1/\\evil.test"), "/./\\evil.test");
        assert_eq!(rewritten("/", "/v1/\t/evil.test"), "/./\t/evil.test");
        assert_eq!(rewritten("/", "/v1?a"), "/?a");
    }

    #[test]
    fn a_link_header_keeps_all_but_its_urls() {
        let mut map = headers(&[("link", r#"</a,b>; title="x <y>", </c>; rel=next"#)]);
        change_all(&mut map, str::to_uppercase);
        assert_eq!(map["link"], r#"</A,B>; title="x <y>", </C>; rel=next"#);
    }

    #[test]
    fn each_caller_finds_its_own_secret_in_a_link() {
        let policy = Policy::from_toml("");
        let stored = without_secrets(&policy, "/a?token=a%2Bb", "/a?page=2&token=a%2bb");
        assert_eq!(stored, "/a?page=2&token=***");
        assert_eq!(with_secrets(&policy, "/a?token=bob", &stored), "/a?page=2&token=bob");
        assert_eq!(without_secrets(&policy, "/a?token=1", "/file?token=signed"), "/file?token=signed");
    }

    #[test]
    fn a_link_comes_back_as_it_was_whichever_secret_it_repeats() {
        let policy = Policy::from_toml("");
        let target = "/a?key=one&key=two&auth=";
        for link in ["/b?key=one&key=two", "/b?key=two", "/b?sig=one&auth="] {
            let stored = without_secrets(&policy, target, link);
            assert!(!stored.contains("one") && !stored.contains("two"), "{stored}");
            assert_eq!(with_secrets(&policy, target, &stored), link);
        }
    }
}
