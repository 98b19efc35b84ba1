//! Host names that can only mean this machine.

use std::net::IpAddr;

/// `host` has no port. Browsers resolve `*.localhost` themselves (RFC 6761), so nobody can rebind it.
pub fn is_local(host: &str) -> bool {
    let last_label = host.rsplit('.').next().unwrap_or_default();
    let address = host.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>();
    last_label.eq_ignore_ascii_case("localhost")
        || address.is_ok_and(|address| address.to_canonical().is_loopback() || address.is_unspecified())
}
