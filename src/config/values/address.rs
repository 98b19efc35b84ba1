//! Addresses to listen on, and networks to trust.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use ipnet::IpNet;

use crate::config::error::Result;
use crate::config::source::node::{Node, Value};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl Node {
    /// A bare port is on loopback; `:port` is on every interface, as in other servers.
    pub fn address(&self) -> Result<Address> {
        if let Some(path) = self.socket_path()? {
            return Ok(Address::Unix(path));
        }
        let text = self.text()?.to_ascii_lowercase();
        let text = text.strip_prefix("http://").map_or(&*text, |rest| rest.trim_end_matches('/'));
        let on = |ip: Ipv4Addr, port: &str| port.parse().ok().map(|port| SocketAddr::from((ip, port)));
        let address = match text.split_once(':') {
            None => on(Ipv4Addr::LOCALHOST, text),
            Some(("localhost", port)) => on(Ipv4Addr::LOCALHOST, port),
            Some(("" | "*", port)) => on(Ipv4Addr::UNSPECIFIED, port),
            Some(_) => text.parse().ok(),
        };
        address.map(Address::Tcp).ok_or_else(|| {
            self.invalid(
                "is not an address to listen on; write a port up to 65535, or an IP address and a port, \
                 such as 127.0.0.1:8080 or [::1]:8080, or unix:/path",
            )
        })
    }

    /// The path in `unix:/path` or `unix:///path`. `None` for any other kind of value.
    pub fn socket_path(&self) -> Result<Option<PathBuf>> {
        let parts = self.text()?.split_once(':');
        let Some((_, path)) = parts.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("unix")) else {
            return Ok(None);
        };
        let path = path.strip_prefix("//").unwrap_or(path);
        let path = Node::new(&self.key, &self.source, Value::literal(path)).path()?;
        match std::os::unix::net::SocketAddr::from_pathname(&path) {
            Ok(_) => Ok(Some(path)),
            Err(error) => Err(self.invalid(format_args!("cannot name a Unix socket: {error}"))),
        }
    }

    pub fn network(&self) -> Result<IpNet> {
        let text = self.text()?;
        let network = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
        network.ok_or_else(|| self.invalid("is not an IP address or a network such as 10.0.0.0/8"))
    }
}
