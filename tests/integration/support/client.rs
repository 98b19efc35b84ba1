use std::io::{self, BufReader, ErrorKind, Write};
use std::net::{SocketAddr, TcpStream};

use super::wire::{Fields, Framing, chunk, read_line};
use super::{DEADLINE, Response};

/// A request on a connection of its own. It is sent as written, plus Host and Content-Length.
#[must_use]
#[derive(Clone)]
pub struct Request {
    to: SocketAddr,
    method: String,
    target: String,
    version: &'static str,
    headers: Fields,
    body: Vec<u8>,
}

impl Request {
    pub fn new(to: SocketAddr, method: &str, target: &str) -> Self {
        let (method, target) = (method.to_owned(), target.to_owned());
        Self { to, method, target, version: "HTTP/1.1", headers: Fields::default(), body: Vec::new() }
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.push(name, value);
        self
    }

    pub fn cc(self, directives: &str) -> Self {
        self.header("Cache-Control", directives)
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("Authorization", format!("Bearer {token}"))
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        let body = body.as_ref().to_vec();
        let length = body.len();
        Self { body, ..self }.header("Content-Length", length)
    }

    /// Without a Host, unless one is given.
    pub fn http10(self) -> Self {
        Self { version: "HTTP/1.0", ..self }
    }

    #[track_caller]
    pub fn send(self) -> Response {
        self.start().finish()
    }

    /// Sends the request and reads nothing yet.
    #[track_caller]
    pub fn start(mut self) -> Pending {
        if self.version == "HTTP/1.1" && self.headers.get("host").is_none() {
            self.headers.push("Host", self.to);
        }
        let head = format!("{} {} {}\r\n{}", self.method, self.target, self.version, self.headers.encode());
        let mut pending = Pending::raw(self.to, [head.as_bytes(), &self.body].concat());
        pending.head_only = self.method == "HEAD";
        pending
    }
}

/// A request in flight. Dropping it disconnects.
#[must_use]
pub struct Pending {
    stream: BufReader<TcpStream>,
    head_only: bool,
    response: Response,
    /// None until the final head has been read.
    framing: Option<Framing>,
}

impl Pending {
    /// These bytes in place of a request.
    #[track_caller]
    pub fn raw(to: SocketAddr, bytes: impl AsRef<[u8]>) -> Self {
        let stream = TcpStream::connect_timeout(&to, DEADLINE).expect("a connection");
        stream.set_nodelay(true).expect("TCP_NODELAY");
        stream.set_read_timeout(Some(DEADLINE)).expect("a read timeout");
        stream.set_write_timeout(Some(DEADLINE)).expect("a write timeout");
        let stream = BufReader::with_capacity(1 << 16, stream);
        let mut pending = Self { stream, head_only: false, response: Response::default(), framing: None };
        pending.write(bytes);
        pending
    }

    #[track_caller]
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream.get_mut().write_all(bytes.as_ref()).expect("the proxy to take the request");
    }

    #[track_caller]
    pub fn write_chunk(&mut self, data: impl AsRef<[u8]>) {
        self.write(chunk(data.as_ref()));
    }

    /// Closes the sending side alone.
    #[track_caller]
    pub fn half_close(self) -> Self {
        self.stream.get_ref().shutdown(std::net::Shutdown::Write).expect("a shutdown");
        self
    }

    /// Waits for the next head, whether it is interim or final.
    #[track_caller]
    pub fn next_head(&mut self) -> &Response {
        self.read_head().expect("a head");
        &self.response
    }

    /// Waits for a 100 (Continue).
    #[track_caller]
    pub fn is_told_to_continue(&mut self) {
        self.next_head().status(100);
    }

    /// Waits for the response's head.
    #[track_caller]
    pub fn head(&mut self) -> &Response {
        self.await_head().expect("a response");
        &self.response
    }

    /// Waits until the body so far is this.
    #[track_caller]
    pub fn has_received(&mut self, so_far: &str) {
        while self.response.body.len() < so_far.len() && self.read_on().expect("more of the body") {}
        assert_eq!(self.response.text(), so_far);
    }

    #[track_caller]
    pub fn finish(mut self) -> Response {
        while self.read_on().expect("a whole response") {}
        self.response
    }

    /// As `finish`, and the connection stays open for another request.
    #[track_caller]
    pub fn next_response(&mut self) -> Response {
        while self.read_on().expect("a whole response") {}
        self.framing = None;
        std::mem::take(&mut self.response)
    }

    /// Asserts that the response breaks off in a way that a client can tell from its end.
    #[track_caller]
    pub fn breaks_off(mut self) {
        loop {
            match self.read_on().map_err(|error| error.kind()) {
                Ok(true) => {}
                Ok(false) => panic!("the response ended as if it were whole: {:?}", self.response),
                Err(ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) => return,
                Err(other) => panic!("the response was not aborted: {other}"),
            }
        }
    }

    fn read_on(&mut self) -> io::Result<bool> {
        let mut framing = self.await_head()?;
        let more = framing.read(&mut self.stream, &mut self.response.body, &mut self.response.trailers);
        self.framing = Some(framing);
        more
    }

    fn await_head(&mut self) -> io::Result<Framing> {
        loop {
            match self.framing {
                Some(framing) => return Ok(framing),
                None => self.read_head()?,
            }
        }
    }

    fn read_head(&mut self) -> io::Result<()> {
        let line = read_line(&mut self.stream)?;
        let mut words = line.split(' ');
        self.response.version = words.next().unwrap_or_default().to_owned();
        self.response.status = words.next().and_then(|code| code.parse().ok()).expect("a status line");
        self.response.reason = words.collect::<Vec<_>>().join(" ");
        self.response.headers = Fields::read(&mut self.stream)?;
        self.framing = match self.response.status {
            100..200 => None,
            204 | 304 => Some(Framing::DONE),
            _ if self.head_only => Some(Framing::DONE),
            _ => Framing::declared_by(&self.response.headers).or(Some(Framing::UntilClose)),
        };
        Ok(())
    }
}
