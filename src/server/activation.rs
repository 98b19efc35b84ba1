//! Socket activation. systemd can hold the listening sockets itself, so that connections queue while the proxy
//! restarts and none is refused. [`InheritedSockets`] takes them over.

use std::io;

use listenfd::ListenFd;

use super::Listener;
use crate::config::Config;
use crate::policy::Source;

#[derive(Default)]
pub struct InheritedSockets {
    pub clients: Option<Listener>,
    pub admin: Option<Listener>,
}

impl InheritedSockets {
    /// The first socket in `LISTEN_FDS` is for clients, and a second is the admin listener. This clears that
    /// variable, so it must be called before any thread starts.
    pub fn take() -> io::Result<Self> {
        let mut passed = ListenFd::from_env();
        if passed.len() > 2 {
            return Err(io::Error::other(
                "there are more than two: one for clients, and one for the admin listener",
            ));
        }
        Ok(Self { clients: take_listener(&mut passed, 0)?, admin: take_listener(&mut passed, 1)? })
    }

    /// One for each address in the config that an inherited socket overrides.
    pub fn warnings(&self, config: &Config) -> Vec<String> {
        let mut warnings = Vec::new();
        let sockets = [
            ("listen", &self.clients, Some(&config.listen)),
            ("admin.listen", &self.admin, config.admin.listen.as_ref()),
        ];
        for (key, socket, configured) in sockets {
            let is_set = config.settings.iter().any(|it| it.key == key && it.source != Source::Default);
            if let Some(address) = socket.as_ref().and_then(Listener::address)
                && is_set
                && configured != Some(&address)
            {
                warnings.push(format!(
                    "`{key}` has no effect, since the service manager has passed a socket on {address}"
                ));
            }
        }
        warnings
    }
}

fn take_listener(passed: &mut ListenFd, index: usize) -> io::Result<Option<Listener>> {
    let socket = match passed.take_tcp_listener(index) {
        Ok(tcp) => tcp.map(socket2::Socket::from),
        Err(_) => passed.take_unix_listener(index)?.map(socket2::Socket::from),
    };
    socket.map(Listener::inherit).transpose()
}
