use std::io::{self, BufReader, Write};
use std::mem::MaybeUninit;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};

use nix::libc::{MSG_DONTWAIT, MSG_PEEK};
use parking_lot::Mutex;
use socket2::SockRef;

use super::port::Port;
use super::wire::{Fields, Framing, read_line};
use super::{Reply, eventually, status};

/// An HTTP/1.1 server on loopback that records what it is asked and answers as scripted.
pub struct Origin {
    port: Port,
    state: Arc<Mutex<State>>,
    acceptor: Mutex<Option<(Arc<TcpListener>, JoinHandle<()>)>>,
}

struct State {
    up: bool,
    script: Arc<dyn Fn(&Seen) -> Reply + Send + Sync>,
    begun: usize,
    seen: Vec<Seen>,
    connections: Vec<Weak<TcpStream>>,
}

/// A request as it reached the origin.
#[derive(Clone, Debug, Default)]
pub struct Seen {
    pub method: String,
    pub target: String,
    pub headers: Fields,
    pub body: Vec<u8>,
    pub trailers: Fields,
}

impl Seen {
    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> String {
        self.headers.get(name).unwrap_or_default()
    }

    #[track_caller]
    pub fn has(&self, name: &str, value: &str) -> &Self {
        assert_eq!(self.headers.get(name).as_deref(), Some(value), "{name} in {:?}", self.headers);
        self
    }

    #[track_caller]
    pub fn lacks(&self, name: &str) -> &Self {
        assert_eq!(self.headers.get(name), None, "{name} reached the origin");
        self
    }
}

impl Origin {
    pub fn start() -> Self {
        let script = Arc::new(|_: &Seen| status(501).body("the test has scripted no reply"));
        let state = State { up: false, script, begun: 0, seen: Vec::new(), connections: Vec::new() };
        let origin =
            Self { port: Port::reserve(), state: Arc::new(Mutex::new(state)), acceptor: Mutex::default() };
        origin.come_back();
        origin
    }

    pub fn addr(&self) -> SocketAddr {
        self.port.addr
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.addr())
    }

    /// The answer to every request from now on.
    pub fn reply(&self, reply: Reply) {
        self.reply_with(move |_| reply.clone());
    }

    pub fn reply_with(&self, script: impl Fn(&Seen) -> Reply + Send + Sync + 'static) {
        self.state.lock().script = Arc::new(script);
    }

    /// Every request that has arrived whole.
    pub fn seen(&self) -> Vec<Seen> {
        self.state.lock().seen.clone()
    }

    #[track_caller]
    pub fn last(&self) -> Seen {
        self.state.lock().seen.last().expect("a request at the origin").clone()
    }

    /// How many requests have begun to arrive.
    pub fn calls(&self) -> usize {
        self.state.lock().begun
    }

    #[track_caller]
    pub fn was_called(&self, times: usize) {
        let lines: Vec<_> =
            self.seen().iter().map(|seen| format!("{} {}", seen.method, seen.target)).collect();
        assert_eq!(self.calls(), times, "calls of the origin: {lines:?}");
    }

    pub fn open_connections(&self) -> usize {
        self.state.lock().connections.iter().filter(|stream| stream.strong_count() > 0).count()
    }

    /// How many connections the proxy has closed while their replies wait at a gate.
    pub fn hang_ups(&self) -> usize {
        let has_ended = |stream: &Arc<TcpStream>| {
            let peeked =
                SockRef::from(stream).recv_with_flags(&mut [MaybeUninit::uninit()], MSG_PEEK | MSG_DONTWAIT);
            matches!(peeked, Ok(0))
        };
        self.state.lock().connections.iter().filter_map(Weak::upgrade).filter(has_ended).count()
    }

    /// Closes every connection and refuses new ones. The port stays reserved.
    pub fn go_down(&self) {
        let Some((listener, acceptor)) = self.acceptor.lock().take() else { return };
        self.state.lock().up = false;
        // Linux wakes `accept` on a shutdown; elsewhere it takes a connection.
        if SockRef::from(&*listener).shutdown(Shutdown::Both).is_err() {
            drop(TcpStream::connect(self.addr()));
        }
        acceptor.join().expect("the acceptor's end");
        for stream in self.state.lock().connections.iter().filter_map(Weak::upgrade) {
            drop(stream.shutdown(Shutdown::Both));
        }
    }

    pub fn come_back(&self) {
        let listener = Arc::new(self.port.listen());
        self.state.lock().up = true;
        let (accepting, state) = (listener.clone(), self.state.clone());
        *self.acceptor.lock() = Some((listener, thread::spawn(move || accept(&accepting, &state))));
    }

    /// Waits until the proxy has closed every connection.
    #[track_caller]
    pub fn is_hung_up_on(&self) {
        eventually("the proxy hangs up on the origin", || self.open_connections() == 0);
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.go_down();
    }
}

fn accept(listener: &TcpListener, state: &Arc<Mutex<State>>) {
    while state.lock().up {
        let Ok((stream, _)) = listener.accept() else { continue };
        let (stream, state) = (Arc::new(stream), state.clone());
        state.lock().connections.push(Arc::downgrade(&stream));
        // An error only means that the proxy hung up.
        thread::spawn(move || serve(&stream, &state));
    }
}

fn serve(mut stream: &TcpStream, state: &Mutex<State>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut reader = BufReader::new(stream);
    loop {
        let line = read_line(&mut reader)?;
        let mut words = line.split(' ').map(str::to_owned);
        let (method, target) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        let mut seen = Seen { method, target, headers: Fields::read(&mut reader)?, ..Seen::default() };
        let script = {
            let mut state = state.lock();
            state.begun += 1;
            state.script.clone()
        };
        if seen.header("expect").eq_ignore_ascii_case("100-continue") {
            stream.write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
        }
        let mut framing = Framing::declared_by(&seen.headers).unwrap_or(Framing::DONE);
        while framing.read(&mut reader, &mut seen.body, &mut seen.trailers)? {}
        let (reply, head_only) = (script(&seen), seen.method == "HEAD");
        state.lock().seen.push(seen);
        if !reply.play(stream, head_only)? {
            return Ok(());
        }
    }
}
