//! Cache directives of responses and requests (RFC 9111, 5.2; RFC 5861; RFC 9213).
//!
//! [`Directives`] are a response's, and [`RequestCacheControl`] is a request's.

use std::time::Duration;

use http::{HeaderMap, HeaderName, header};
use smallvec::SmallVec;

use super::fields;
use crate::model::FOREVER;

static TARGETED: HeaderName = HeaderName::from_static("cdn-cache-control");

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Directives {
    pub max_age: Option<Duration>,
    pub s_maxage: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    /// The fields that a qualified `no-cache` or `private` names.
    pub withheld: Vec<HeaderName>,
    /// They came from `CDN-Cache-Control`, which also sets `Expires` aside.
    pub targeted: bool,
}

impl Directives {
    pub fn from_headers(headers: &HeaderMap) -> Self {
        Self::targeted(headers).unwrap_or_else(|| {
            let mut directives = Self::default();
            for (name, value) in fields::members(headers, header::CACHE_CONTROL).map(fields::parameter) {
                let mut name = SmallVec::<[u8; 32]>::from_slice(name);
                name.make_ascii_lowercase();
                directives.add(&name, value);
            }
            directives
        })
    }

    fn targeted(headers: &HeaderMap) -> Option<Self> {
        if !headers.contains_key(&TARGETED) {
            return None;
        }
        let lines: Vec<&[u8]> = headers.get_all(&TARGETED).iter().map(|line| line.as_bytes()).collect();
        let dictionary: sfv::Dictionary = sfv::Parser::new(&lines.join(&b',')).parse().ok()?;
        let mut directives = Self { targeted: true, ..Self::default() };
        for (name, member) in &dictionary {
            let name = name.as_str().as_bytes();
            let sfv::ListEntry::Item(sfv::Item { bare_item: value, .. }) = member else { continue };
            if let Some(slot) = directives.duration_named(name) {
                let seconds = u64::try_from(i64::from(value.as_integer()?)).unwrap_or(0);
                *slot = Some(capped(seconds));
            } else if value.as_boolean() != Some(false) {
                directives.add(name, value.as_string().map(|names| names.as_str().as_bytes()));
            }
        }
        if dictionary.is_empty() { None } else { Some(directives) }
    }

    fn duration_named(&mut self, name: &[u8]) -> Option<&mut Option<Duration>> {
        match name {
            b"max-age" => Some(&mut self.max_age),
            b"s-maxage" => Some(&mut self.s_maxage),
            b"stale-while-revalidate" => Some(&mut self.stale_while_revalidate),
            b"stale-if-error" => Some(&mut self.stale_if_error),
            _ => None,
        }
    }

    fn add(&mut self, name: &[u8], value: Option<&[u8]>) {
        if let Some(slot) = self.duration_named(name) {
            // Of duplicates the first counts, and nonsense counts as zero (RFC 9111, 4.2.1).
            slot.get_or_insert(seconds(value).unwrap_or_default());
            return;
        }
        match name {
            b"no-store" => self.no_store = true,
            b"no-cache" => self.no_cache |= !self.withhold(value),
            b"private" => self.private |= !self.withhold(value),
            b"public" => self.public = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            _ => {}
        }
    }

    /// False unless `value` is a list of field names, which leaves the directive unqualified.
    fn withhold(&mut self, value: Option<&[u8]>) -> bool {
        let names = fields::split(value.unwrap_or_default(), b',').map(HeaderName::from_bytes);
        let names: Vec<HeaderName> = names.collect::<Result<_, _>>().unwrap_or_default();
        let qualified = !names.is_empty();
        self.withheld.extend(names);
        qualified
    }
}

/// What a request asks of the cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RequestCacheControl {
    pub max_age: Option<Duration>,
    pub max_stale: Option<Duration>,
    pub min_fresh: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    pub no_cache: bool,
    pub no_store: bool,
    pub only_if_cached: bool,
}

impl RequestCacheControl {
    pub fn from_headers(headers: &HeaderMap) -> Self {
        let mut cache_control = Self::default();

        if !headers.contains_key(header::CACHE_CONTROL) {
            cache_control.no_cache = fields::has_member(headers, header::PRAGMA, "no-cache");
        }
        for (name, value) in fields::members(headers, header::CACHE_CONTROL).map(fields::parameter) {
            match &*name.to_ascii_lowercase() {
                b"max-age" => cache_control.max_age = cache_control.max_age.or(seconds(value)),
                b"max-stale" if value.is_none() => {
                    cache_control.max_stale = cache_control.max_stale.or(Some(FOREVER))
                }
                b"max-stale" => cache_control.max_stale = cache_control.max_stale.or(seconds(value)),
                b"min-fresh" => cache_control.min_fresh = cache_control.min_fresh.or(seconds(value)),
                b"stale-if-error" => {
                    cache_control.stale_if_error = cache_control.stale_if_error.or(seconds(value))
                }
                b"no-cache" => cache_control.no_cache = true,
                b"no-store" => cache_control.no_store = true,
                b"only-if-cached" => cache_control.only_if_cached = true,
                _ => {}
            }
        }
        cache_control
    }
}

pub fn seconds(value: Option<&[u8]>) -> Option<Duration> {
    fields::number(value?).map(capped)
}

/// RFC 9111, 1.2.2.
fn capped(seconds: u64) -> Duration {
    Duration::from_secs(seconds.min(1 << 31))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::header_map as headers;

    fn parse(line: &str) -> Directives {
        Directives::from_headers(&headers(&[("cache-control", line)]))
    }

    fn secs(seconds: u64) -> Option<Duration> {
        Some(Duration::from_secs(seconds))
    }

    #[test]
    fn max_age_in_its_many_spellings() {
        for (line, expected) in [
            ("MAX-AGE=60", secs(60)),
            (r#"max-age="60""#, secs(60)),
            ("max-age=60, max-age=1", secs(60)),
            (r#"x="max-age=1, y", max-age=60"#, secs(60)),
            ("café, max-age=060", secs(60)),
            ("max-age=99999999999999999999999", secs(1 << 31)),
            ("max-age=-60", secs(0)),
            ("max-age", secs(0)),
            ("public", None),
        ] {
            assert_eq!(parse(line).max_age, expected, "{line}");
        }
    }

    #[test]
    fn only_a_list_of_names_qualifies_private() {
        let qualified = parse(r#"private="Set-Cookie, X-User""#);
        assert!(!qualified.private);
        assert_eq!(qualified.withheld, ["set-cookie", "x-user"]);
        for line in ["Private", r#"private="""#, r#"private="a b""#, r#"private="a", private"#] {
            assert!(parse(line).private, "{line}");
        }
    }

    #[test]
    fn a_valid_targeted_field_replaces_cache_control() {
        let with = |targeted| {
            Directives::from_headers(&headers(&[
                ("cache-control", "no-store"),
                ("cdn-cache-control", targeted),
            ]))
        };
        assert_eq!(
            with("max-age=5"),
            Directives { max_age: secs(5), targeted: true, ..Directives::default() }
        );
        for invalid in ["", "max-age=5, &&", r#"max-age="5""#] {
            assert!(with(invalid).no_store, "{invalid}");
        }
    }

    #[test]
    fn pragma_counts_only_without_cache_control() {
        assert!(RequestCacheControl::from_headers(&headers(&[("pragma", "no-cache")])).no_cache);
        assert!(
            !RequestCacheControl::from_headers(&headers(&[
                ("pragma", "no-cache"),
                ("cache-control", "max-stale")
            ]))
            .no_cache
        );
    }
}
