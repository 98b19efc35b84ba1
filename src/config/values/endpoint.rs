//! Where an upstream is, and which requests go to it.

use http::uri::{Authority, PathAndQuery};
use url::{Position, Url};

use crate::config::error::Result;
use crate::config::nearest;
use crate::config::source::node::Node;
use crate::policy::{Alternative, Endpoint};

impl Node {
    pub fn endpoint(&self) -> Result<Endpoint> {
        if let socket @ Some(_) = self.socket_path()? {
            let authority = Authority::from_static("localhost");
            return Ok(Endpoint { tls: false, authority, base_path: String::new(), socket });
        }
        let text = self.text()?;
        // These two come first, and quote nothing: a password or a query may be a secret.
        let after_scheme = text.split_once("://").map_or(text, |(_, rest)| rest);
        let has_user = after_scheme.split('/').next().is_some_and(|authority| authority.contains('@'));
        let url = Url::parse(text);
        let plain = text.contains("://") && url.as_ref().is_ok_and(|url| url.scheme().starts_with("http"));
        let has_password =
            url.as_ref().is_ok_and(|url| url.password().is_some() || !url.username().is_empty());
        if has_user || has_password || (text.contains('@') && !plain) {
            return Err(self.error("a URL cannot hold a user or password; set Authorization in `headers`"));
        }
        if text.contains(['?', '#']) {
            return Err(self.error("an upstream's URL cannot have a query or a fragment"));
        }
        let Some((scheme, _)) = text.split_once("://") else {
            return Err(self.invalid("is not a URL; start it with http:// or https://"));
        };
        let tls = match scheme.to_ascii_lowercase().as_str() {
            "https" => true,
            "http" => false,
            other => {
                let hint = nearest(other, ["http", "https"]).map(|it| format!("; did you mean {it}://?"));
                return Err(self.invalid(format!("is not an http or https URL{}", hint.unwrap_or_default())));
            }
        };
        if text.contains(char::is_whitespace) {
            return Err(self.invalid("is not a URL: it has a space"));
        }
        let url = url.map_err(|error| self.invalid(format_args!("is not a URL: {error}")))?;
        let has_valid_port_and_path = url.port() != Some(0) && url.path().parse::<PathAndQuery>().is_ok();
        let authority = match url[Position::BeforeHost..Position::AfterPort].parse::<Authority>() {
            Ok(authority) if has_valid_port_and_path => authority,
            _ => return Err(self.invalid("is not a URL: bad host, port or path")),
        };
        Ok(Endpoint { tls, authority, base_path: url.path().trim_end_matches('/').into(), socket: None })
    }

    /// `replicas` or `fallbacks`.
    pub fn alternatives(&self) -> Result<Vec<Alternative>> {
        let alternative = |url: &Node| {
            Ok(Alternative { endpoint: url.endpoint()?, shown: url.shown(), source: url.source.clone() })
        };
        self.words()?.iter().map(alternative).collect()
    }

    pub fn mount(&self) -> Result<String> {
        let text = self.text()?;
        if !text.starts_with('/') {
            return Err(self.invalid("must start with a slash"));
        }
        let mount = text.trim_end_matches('/');
        let plain = |c: char| c.is_ascii_alphanumeric() || "/-._~!$&'()+,;=:@%".contains(c);
        if !mount.chars().all(plain) || mount.split('/').skip(1).any(|part| matches!(part, "" | "." | "..")) {
            return Err(
                self.invalid("is not a plain path such as /github; it covers all below it, with no glob")
            );
        }
        Ok(mount.into())
    }

    pub fn host(&self) -> Result<String> {
        let host = self.text()?.to_ascii_lowercase();
        if host.contains('@') {
            return Err(self.error("a host cannot hold a user or password"));
        }
        let whole = |parsed: Authority| parsed.port_u16().is_some() || parsed.host() == host;
        if host.contains(['*', ',']) || !host.parse().is_ok_and(whole) {
            return Err(self.invalid("is not a host such as api.local or api.local:8080"));
        }
        Ok(host)
    }
}
