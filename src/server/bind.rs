//! A `Listener` is a bound TCP or Unix socket. It needs no runtime, so a bad address is reported before any
//! thread starts. The `Server` turns it into an `Acceptor` on the thread that accepts.

use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use socket2::{Domain, SockAddr, Type};
use tokio::net::{TcpListener, UnixListener};

use super::Http1Options;
use super::socket::Socket;
use crate::config::Address;

/// The kernel lowers it to its own limit (`net.core.somaxconn`).
const BACKLOG: i32 = 65_535;
const DEFAULT_MAX_CONNECTIONS: usize = 1024;

/// Bound and queueing connections, but not yet tied to a runtime.
pub struct Listener {
    socket: socket2::Socket,
    file: Option<SocketFile>,
    pub(super) max_connections: usize,
    pub(super) http1: Arc<Http1Options>,
}

impl Listener {
    pub fn bind(address: &Address) -> io::Result<Self> {
        let (socket, file) = match address {
            Address::Tcp(address) => (bind_tcp(*address)?, None),
            Address::Unix(path) => {
                let socket = bind_unix(path)?;
                (socket, Some(SocketFile { path: path.clone(), inode: fs::metadata(path)?.ino() }))
            }
        };
        socket.listen(BACKLOG)?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket, file, max_connections: DEFAULT_MAX_CONNECTIONS, http1: Arc::default() })
    }

    /// A socket that is listening already, and whose file, if it has one, is not ours to remove.
    pub(super) fn inherit(socket: socket2::Socket) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self { socket, file: None, max_connections: DEFAULT_MAX_CONNECTIONS, http1: Arc::default() })
    }

    pub fn address(&self) -> Option<Address> {
        let address = self.socket.local_addr().ok()?;
        address.as_socket().map(Address::Tcp).or_else(|| Some(Address::Unix(address.as_pathname()?.into())))
    }

    pub fn with_max_connections(self, max_connections: usize) -> Self {
        Self { max_connections, ..self }
    }

    pub fn with_http1(self, http1: Arc<Http1Options>) -> Self {
        Self { http1, ..self }
    }

    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.socket.local_addr().ok()?.as_socket()
    }

    /// Ties it to the current runtime.
    pub(super) fn register(self) -> io::Result<Acceptor> {
        if self.local_addr().is_some() {
            return Ok(Acceptor::Tcp(TcpListener::from_std(self.socket.into())?));
        }
        Ok(Acceptor::Unix { _file: self.file, listener: UnixListener::from_std(self.socket.into())? })
    }
}

fn bind_tcp(address: SocketAddr) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

fn bind_unix(path: &Path) -> io::Result<socket2::Socket> {
    let address = SockAddr::unix(path)?;
    if let Ok(existing) = fs::symlink_metadata(path) {
        if !existing.file_type().is_socket() {
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, "a file that is not a socket is there"));
        }
        // A socket file that refuses connections was left by a process that has ended.
        let probe = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
        probe.set_nonblocking(true)?;
        if probe.connect(&address).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused) {
            fs::remove_file(path)?;
        }
    }
    let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&address)?;
    Ok(socket)
}

/// Removes the socket's file at the end, unless another process has put its own there.
pub(super) struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            // A file that cannot be removed is replaced at the next start.
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// A listening socket that is registered with a runtime.
pub(super) enum Acceptor {
    Tcp(TcpListener),
    Unix { _file: Option<SocketFile>, listener: UnixListener },
}

impl Acceptor {
    pub async fn accept(&self) -> io::Result<(Socket, Option<SocketAddr>)> {
        match self {
            Self::Tcp(listener) => {
                let (stream, peer) = listener.accept().await?;
                // Fails only on a socket that is already dead, which its first read reports.
                let _ = stream.set_nodelay(true);
                // `[::]` shows IPv4 clients as `::ffff:a.b.c.d`, which no IPv4 CIDR would match.
                Ok((Socket::Tcp(stream), Some(SocketAddr::new(peer.ip().to_canonical(), peer.port()))))
            }
            Self::Unix { listener, .. } => {
                let (stream, _) = listener.accept().await?;
                Ok((Socket::Unix(stream), None))
            }
        }
    }
}
