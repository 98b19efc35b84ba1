//! Calls to the admin API.

use std::cell::RefCell;
use std::error::Error;
use std::io::IsTerminal;
use std::time::Duration;

use bytes::Bytes;
use clap::ArgMatches;
use futures_util::StreamExt;
use http::request::Builder;
use http::{HeaderValue, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};

use super::destination;
use super::destination::Destination;
use super::text::{plain, print_bytes};
use crate::admin::schema::{ErrorReply, Readiness};
use crate::cli::{Exit, variables};

/// Later calls have no limit, since a purge or a fetch takes as long as it takes.
const READY_CHECK_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY: usize = 256 << 20;

type Connection = http1::SendRequest<Full<Bytes>>;
type Attempt<T> = Result<T, Box<dyn Error + Send + Sync>>;

/// A successful reply of the admin API.
pub struct AdminReply<T> {
    pub body: T,
    /// The reply as it came, for `--json`. A newer proxy may send fields that `T` lacks.
    pub json: Value,
}

/// A client of the admin API, which reuses its connections.
pub struct AdminClient {
    destination: Destination,
    authorization: Option<HeaderValue>,
    idle: RefCell<Vec<Connection>>,
}

impl AdminClient {
    pub async fn connect(matches: &ArgMatches) -> Result<Self, Exit> {
        let destination = Destination::from_arguments(matches)?;
        let authorization = destination::authorization(matches)?;
        check_ready(&destination).await?;
        Ok(Self { destination, authorization, idle: RefCell::default() })
    }

    pub async fn get<T: DeserializeOwned>(&self, target: &str) -> Result<AdminReply<T>, Exit> {
        self.call(Request::get(target), Bytes::new()).await
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        fields: &impl Serialize,
    ) -> Result<AdminReply<T>, Exit> {
        let request = Request::post(path).header(header::CONTENT_TYPE, "application/json");
        let body = serde_json::to_vec(fields).map_err(Exit::failed)?;
        self.call(request, body.into()).await
    }

    /// Copies a reply's body to standard output as it arrives. A terminal gets it with its control characters escaped.
    pub async fn download(&self, target: &str) -> Result<(), Exit> {
        let is_terminal = std::io::stdout().is_terminal();
        let (_connection, response) = self.send(Request::get(target), Bytes::new()).await?;
        if is_terminal {
            let body = read_body(response).await.map_err(|error| unreachable(&self.destination, error))?;
            let lines: String =
                String::from_utf8_lossy(body.body()).lines().map(|line| plain(line) + "\n").collect();
            return print_bytes(lines.as_bytes()).map(drop);
        }
        let mut chunks = response.into_body().into_data_stream();
        while let Some(chunk) = chunks.next().await {
            let chunk = chunk.map_err(|_| Exit::Failed("the body is damaged, or was truncated".into()))?;
            if !print_bytes(&chunk)? {
                break;
            }
        }
        Ok(())
    }

    async fn call<T: DeserializeOwned>(&self, request: Builder, body: Bytes) -> Result<AdminReply<T>, Exit> {
        let (connection, response) = self.send(request, body).await?;
        let json = self.read_json(response).await?;
        self.idle.borrow_mut().push(connection);
        let body = T::deserialize(&json).map_err(|error| {
            let at = &self.destination;
            let cause = plain(&error.to_string());
            Exit::Failed(format!(
                "the admin listener at {at} sent a reply that this version cannot read: {cause}"
            ))
        })?;
        Ok(AdminReply { body, json })
    }

    /// A 200 with its body unread. Any other status is an error.
    async fn send(
        &self,
        mut request: Builder,
        body: Bytes,
    ) -> Result<(Connection, Response<Incoming>), Exit> {
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        let at = &self.destination;
        let mut connection = self.connection().await.map_err(|error| unreachable(at, error))?;
        let response =
            exchange(&mut connection, at, request, body).await.map_err(|error| unreachable(at, error))?;
        let status = response.status();
        if status == StatusCode::OK {
            return Ok((connection, response));
        }
        let json = self.read_json(response).await?;
        let cause = ErrorReply::deserialize(&json).map_or("-".into(), |reply| plain(&reply.error));
        let variable = variables::ADMIN_TOKEN;
        Err(match status {
            StatusCode::BAD_REQUEST | StatusCode::PAYLOAD_TOO_LARGE => Exit::BadInput(cause),
            StatusCode::UNAUTHORIZED => {
                let fault = if self.authorization.is_some() { "refused the token" } else { "needs a token" };
                Exit::Failed(format!("the admin listener at {at} {fault}; set {variable}, or give --config"))
            }
            _ => Exit::Failed(format!("the admin listener at {at} answered {status}: {cause}")),
        })
    }

    async fn read_json(&self, response: Response<Incoming>) -> Result<Value, Exit> {
        let at = &self.destination;
        let response = read_body(response).await.map_err(|error| unreachable(at, error))?;
        serde_json::from_slice(response.body()).map_err(|_| {
            Exit::Failed(format!("the admin listener at {at} answered {} with no JSON", response.status()))
        })
    }

    async fn connection(&self) -> Attempt<Connection> {
        let idle = self.idle.borrow_mut().pop();
        if let Some(mut connection) = idle {
            // Lets its task see whether the listener hung up while output was being read slowly.
            tokio::task::yield_now().await;
            if connection.ready().await.is_ok() {
                return Ok(connection);
            }
        }
        open(&self.destination).await
    }
}

/// Whether the proxy is ready. It also keeps the token from the proxy's own port, which would forward it.
pub async fn check_ready(at: &Destination) -> Result<Readiness, Exit> {
    let attempt = async {
        let mut connection = open(at).await?;
        read_body(exchange(&mut connection, at, Request::get("/readyz"), Bytes::new()).await?).await
    };
    let response = tokio::time::timeout(READY_CHECK_TIMEOUT, attempt).await;
    let response = response.unwrap_or_else(|_| Err("no answer in time".into()));
    let response = response.map_err(|error| unreachable(at, error))?;
    let is_proxied =
        ["cache-status", "proxy-status"].iter().any(|name| response.headers().contains_key(*name));
    let what = match &response.body()[..] {
        _ if is_proxied => "a proxy's port for clients",
        b"ready\n" => return Ok(Readiness::Ready),
        b"warming\n" => return Ok(Readiness::Warming),
        b"stopping\n" => return Ok(Readiness::Stopping),
        _ => "some other server",
    };
    Err(Exit::Failed(format!("{at} is {what}, not Staleway's admin listener; name that with --admin")))
}

fn unreachable(at: &Destination, cause: impl std::fmt::Display) -> Exit {
    let advice = "is the proxy running? --admin or --config names another address";
    Exit::Failed(format!("cannot reach the admin listener at {at}: {cause}; {advice}"))
}

async fn open(destination: &Destination) -> Attempt<Connection> {
    match destination {
        Destination::Tcp(authority) => handshake(TcpStream::connect(authority).await?).await,
        Destination::Unix(path) => handshake(UnixStream::connect(path).await?).await,
    }
}

async fn handshake(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Attempt<Connection> {
    let (connection, driver) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(driver);
    Ok(connection)
}

async fn exchange(
    connection: &mut Connection,
    destination: &Destination,
    request: Builder,
    body: Bytes,
) -> Attempt<Response<Incoming>> {
    let request = request.header(header::HOST, destination.host()).body(Full::new(body))?;
    Ok(connection.send_request(request).await?)
}

async fn read_body(response: Response<Incoming>) -> Attempt<Response<Bytes>> {
    let (head, body) = response.into_parts();
    Ok(Response::from_parts(head, Limited::new(body, MAX_REPLY).collect().await?.to_bytes()))
}
