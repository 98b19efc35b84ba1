//! A `Dialer` resolves a host name and opens a TCP connection to it. It rotates through the name's addresses,
//! and tries the next one in parallel when one is slow (Happy Eyeballs, RFC 8305).

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::uri::Authority;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::sleep;

use crate::model::{FetchError, FetchErrorKind};
use crate::upstream::errors;

/// How long an address has to itself before the next is tried beside it (RFC 8305, section 5).
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// Keeps NAT mappings alive under a slow response, and finds peers that vanished.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new().with_time(Duration::from_secs(30));

pub struct Dialer {
    host: String,
    port: u16,
    connect_timeout: Duration,
    /// Counts the lookups, to start each at another address.
    lookups: AtomicUsize,
}

impl Dialer {
    pub fn new(authority: &Authority, default_port: u16, connect_timeout: Duration) -> Self {
        let host = bare_host(authority.host()).to_owned();
        let port = authority.port_u16().unwrap_or(default_port);
        Self { host, port, connect_timeout, lookups: AtomicUsize::new(0) }
    }

    /// Looks the name up anew. Each call starts at the address after the last call's.
    pub async fn resolve(&self) -> Result<Vec<SocketAddr>, FetchError> {
        let found = lookup_host((self.host.as_str(), self.port)).await.map_err(|error| {
            FetchError::new(FetchErrorKind::Dns, format!("cannot resolve {}: {error}", self.host))
        })?;
        Ok(order_addresses(found.collect(), self.lookups.fetch_add(1, Ordering::Relaxed)))
    }

    pub async fn connect(&self, addresses: Vec<SocketAddr>) -> Result<TcpStream, FetchError> {
        // A short timeout must still leave time to try every address.
        let share = self.connect_timeout / u32::try_from(addresses.len() + 1).unwrap_or(u32::MAX);
        let stream = first_to_connect(addresses, ATTEMPT_DELAY.min(share), TcpStream::connect)
            .await
            .map_err(|error| errors::from_connect(&self.to_string(), &error))?;
        // Both fail only on a socket that is already dead, which its first use reports.
        let _ = stream.set_nodelay(true);
        let _ = SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE);
        Ok(stream)
    }
}

impl std::fmt::Display for Dialer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { host, port, .. } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

/// Without the brackets of an IPv6 literal.
pub fn bare_host(host: &str) -> &str {
    host.trim_start_matches('[').trim_end_matches(']')
}

/// Rotates each address family by itself, so that one without a route does not skew the other's load, and
/// alternates the families, starting with the one that the resolver put first.
fn order_addresses(mut addresses: Vec<SocketAddr>, rotation: usize) -> Vec<SocketAddr> {
    let prefer_v6 = addresses.first().is_some_and(SocketAddr::is_ipv6);
    // Resolvers rotate their answers too, which could cancel our own rotation.
    addresses.sort_unstable();
    addresses.dedup();
    let (preferred, other): (Vec<_>, Vec<_>) =
        addresses.into_iter().partition(|address| address.is_ipv6() == prefer_v6);
    let mut ranked = Vec::new();
    for mut family in [preferred, other] {
        let start = rotation.checked_rem(family.len()).unwrap_or(0);
        family.rotate_left(start);
        ranked.extend(family.into_iter().enumerate());
    }
    ranked.sort_by_key(|&(rank, _)| rank);
    ranked.into_iter().map(|(_, address)| address).collect()
}

/// Starts the next attempt when one fails or has taken `attempt_delay`. Slow attempts go on.
async fn first_to_connect<T, F: Future<Output = io::Result<T>>>(
    addresses: Vec<SocketAddr>,
    attempt_delay: Duration,
    connect: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let mut untried = addresses.into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut failure = io::Error::new(io::ErrorKind::AddrNotAvailable, "the name has no address");
    loop {
        if let Some(address) = untried.next() {
            attempts.push(connect(address));
        }
        tokio::select! {
            outcome = attempts.next() => match outcome {
                Some(Ok(connected)) => return Ok(connected),
                // A refusal says more than the other family's lack of a route.
                Some(Err(_)) if failure.kind() == io::ErrorKind::ConnectionRefused => {}
                Some(Err(error)) => failure = error,
                None => return Err(failure),
            },
            () = sleep(attempt_delay), if untried.len() > 0 => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    fn addresses(list: &str) -> Vec<SocketAddr> {
        list.split(' ').map(|address| address.parse().unwrap()).collect()
    }

    #[test]
    fn replicas_take_turns_however_the_resolver_orders_them() {
        let answers = ["127.0.0.1:1 127.0.0.2:1", "127.0.0.2:1 127.0.0.1:1"];
        assert_eq!(order_addresses(addresses(answers[0]), 0), addresses(answers[0]));
        assert_eq!(order_addresses(addresses(answers[1]), 1), addresses(answers[1]));
        assert_eq!(order_addresses(addresses(answers[1]), 2), addresses(answers[0]));
    }

    #[test]
    fn families_alternate() {
        let found = addresses("[::1]:1 [::1]:2 127.0.0.1:1 127.0.0.2:1");
        assert_eq!(order_addresses(found, 1), addresses("[::1]:2 127.0.0.2:1 [::1]:1 127.0.0.1:1"));
    }

    /// Port 1 never answers, 2 refuses, 3 has no route, 4 takes a second, and the others accept.
    async fn race(list: &str) -> (Result<u16, io::ErrorKind>, Duration) {
        let start = Instant::now();
        let outcome = first_to_connect(addresses(list), ATTEMPT_DELAY, |address| async move {
            match address.port() {
                1 => std::future::pending().await,
                2 => return Err(io::ErrorKind::ConnectionRefused.into()),
                3 => return Err(io::ErrorKind::NetworkUnreachable.into()),
                4 => sleep(Duration::from_secs(1)).await,
                _ => {}
            }
            Ok(address.port())
        });
        (outcome.await.map_err(|error| error.kind()), start.elapsed())
    }

    #[tokio::test(start_paused = true)]
    async fn a_dead_address_costs_at_most_its_head_start() {
        assert_eq!(race("[::1]:1 [::1]:5").await, (Ok(5), ATTEMPT_DELAY));
        assert_eq!(race("[::1]:2 [::1]:5").await, (Ok(5), Duration::ZERO));
        assert_eq!(race("[::1]:4 [::1]:1").await, (Ok(4), Duration::from_secs(1)));
        assert_eq!(race("[::1]:2 [::1]:3").await.0, Err(io::ErrorKind::ConnectionRefused));
    }
}
