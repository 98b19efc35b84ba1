//! A [`HostPort`] is a server's name and port in one spelling. A [`HostSet`] is a list of globs over those.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use http::uri::Authority;

use super::name_set::NameSet;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HostPort {
    /// In lower case. An IPv6 address has no brackets.
    pub host: String,
    pub port: u16,
}

pub fn default_port(tls: bool) -> u16 {
    if tls { 443 } else { 80 }
}

impl HostPort {
    /// `None` if `authority` has a user, a bad port, or a host that is neither a DNS name nor an IP address.
    pub fn new(authority: &Authority, default_port: u16) -> Option<Self> {
        let port = match authority.as_str().strip_prefix(authority.host())? {
            "" => default_port,
            rest => rest.strip_prefix(':')?.parse().ok()?,
        };
        let host = authority.host().to_ascii_lowercase();
        let is_name =
            !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        let host = if is_name { host } else { ipv6(&host)? };
        (port != 0).then_some(Self { host, port })
    }

    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }
}

/// The address in `[::1]`, in its shortest spelling.
fn ipv6(text: &str) -> Option<String> {
    let address: Ipv6Addr = text.strip_prefix('[')?.strip_suffix(']')?.parse().ok()?;
    Some(address.to_string())
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

/// A glob of `host` or `host:port`. Without a port it matches any port.
#[derive(Clone, Debug)]
pub struct HostGlob {
    hosts: NameSet,
    ports: NameSet,
}

impl HostGlob {
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.to_ascii_lowercase();
        let (host, port) = match text.rsplit_once(':') {
            Some(parts) if !text.ends_with(']') => parts,
            _ => (text.as_str(), "*"),
        };
        let is_glob_of = |glob: &str, is_plain: fn(char) -> bool| {
            !glob.is_empty() && glob.chars().all(|c| is_plain(c) || "*?{,}".contains(c))
        };
        let is_name = is_glob_of(host, |c| c.is_ascii_alphanumeric() || "-._".contains(c));
        let host = if is_name { host.to_owned() } else { ipv6(host)? };
        if !is_glob_of(port, |c| c.is_ascii_digit()) {
            return None;
        }
        Some(Self { hosts: NameSet::new([host.as_str()]).ok()?, ports: NameSet::new([port]).ok()? })
    }
}

#[derive(Clone, Debug, Default)]
pub struct HostSet(pub Vec<HostGlob>);

impl HostSet {
    pub fn contains(&self, server: &HostPort) -> bool {
        let mut digits = itoa::Buffer::new();
        let port = digits.format(server.port);
        self.0.iter().any(|glob| glob.hosts.contains(&server.host) && glob.ports.contains(port))
    }

    /// Whether it contains this host on some port.
    pub fn has_host(&self, host: &str) -> bool {
        self.0.iter().any(|glob| glob.hosts.contains(host))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn server(text: &str) -> Option<HostPort> {
        HostPort::new(&text.parse().ok()?, 443)
    }

    #[test]
    fn a_glob_matches_the_whole_host_and_any_port_unless_it_names_one() {
        for (glob, text, expected) in [
            ("*.Slack.com", "Team.slack.com:8443", true),
            ("*.slack.com", "slack.com", false),
            ("*.slack.com", "a.slack.com.evil.test", false),
            ("*.slack.com", "notslack.com", false),
            ("a.test:443", "a.test", true),
            ("a.test:443", "a.test:4430", false),
            ("[::1]", "[0::1]:80", true),
            ("[::1]:81", "[::1]:80", false),
        ] {
            let set = HostSet(vec![HostGlob::parse(glob).unwrap()]);
            assert_eq!(set.contains(&server(text).unwrap()), expected, "{glob} and {text}");
        }
    }

    #[test]
    fn malformed_hosts_and_globs_are_refused() {
        for text in ["user@a.test", "a.test@a.test", "a.test:0", "a.test:65536", "a*.test"] {
            assert_eq!(server(text), None, "{text}");
        }
        for glob in ["", "https://a.test", "a.test/path", "a.test:", "a.test:https", "::1", "{a"] {
            assert!(HostGlob::parse(glob).is_none(), "{glob}");
        }
    }
}
