//! Remembers where this process listens as a forward proxy. A shell that exports `HTTPS_PROXY` for the proxy's
//! clients passes it to the proxy too, which must then not send its own requests to itself.
//!
//! The list is global because the variables are.

use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};

use parking_lot::Mutex;

static LISTENERS: Mutex<Vec<SocketAddr>> = Mutex::new(Vec::new());

pub fn note_own_listener(address: SocketAddr) {
    let mut listeners = LISTENERS.lock();
    if !listeners.contains(&address) {
        listeners.push(address);
    }
}

/// It looks `host` up only if `port` is one of ours.
pub fn is_own_listener(host: &str, port: u16) -> bool {
    let listeners = LISTENERS.lock().clone();
    listeners.iter().filter(|listener| listener.port() == port).any(|listener| {
        let mut addresses = (host, port).to_socket_addrs().into_iter().flatten();
        addresses.any(|address| {
            // Only an address of this machine can be bound.
            let is_of_this_machine = || UdpSocket::bind((address.ip(), 0)).is_ok();
            address.ip() == listener.ip() || (listener.ip().is_unspecified() && is_of_this_machine())
        })
    })
}
