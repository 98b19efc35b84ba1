//! Connecting to a standalone server, a Sentinel's master or a Cluster.

use std::time::Duration;

use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, Cmd, ConnectionAddr, ConnectionInfo, ErrorKind,
    IntoConnectionInfo, RedisConnectionInfo, RedisError, RedisResult, TlsCertificates, Value,
};
use tokio::time::timeout;

use crate::config::{RedisSettings, Topology};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub enum Connection {
    One(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    pub async fn send(&mut self, command: &Cmd) -> RedisResult<Value> {
        match self {
            Self::One(connection) => connection.req_packed_command(command).await?.extract_error(),
            Self::Cluster(connection) => connection.req_packed_command(command).await?.extract_error(),
        }
    }
}

pub struct RedisConnector {
    settings: RedisSettings,
    /// The sentinel that last answered, and the master that it named.
    sentinel: Option<(Connection, (String, u16))>,
    first_sentinel: usize,
}

pub fn timed_out() -> RedisError {
    std::io::Error::new(std::io::ErrorKind::TimedOut, "no answer in time").into()
}

impl RedisConnector {
    pub fn new(settings: RedisSettings) -> Self {
        Self { settings, sentinel: None, first_sentinel: 0 }
    }

    /// One connection for requests, one for background writes, one for large records, and one to wait for the log on.
    pub async fn connect_all(&mut self) -> RedisResult<[Connection; 4]> {
        let master = match self.settings.topology.clone() {
            Some(Topology::Sentinel { nodes, service }) => Some(self.find_master(&nodes, &service).await?),
            _ => None,
        };
        let has_own_login = self.settings.username.is_some() || self.settings.password.is_some();
        let one = async || match (&master, &self.settings.topology) {
            (Some(master), _) if has_own_login => self.connect(master.clone()).await,
            (Some(master), _) => self.connect_with_or_without_login(master.clone()).await,
            (_, Some(Topology::Single(url))) => {
                self.connect(self.logged_in(url.as_str().into_connection_info()?)).await
            }
            (_, Some(Topology::Cluster(nodes))) => self.connect_to_cluster(nodes).await,
            _ => Err((ErrorKind::InvalidClientConfig, "no server is configured").into()),
        };
        tokio::try_join!(one(), one(), one(), one()).map(Into::into)
    }

    pub fn is_for_cluster(&self) -> bool {
        matches!(self.settings.topology, Some(Topology::Cluster(_)))
    }

    /// A master that has been replaced goes on taking writes until the sentinels reach it.
    pub async fn master_has_moved(&mut self) -> bool {
        let Some(Topology::Sentinel { nodes, service }) = self.settings.topology.clone() else {
            return false;
        };
        let Some((mut sentinel, known)) = self.sentinel.clone() else { return false };
        match master_of(&mut sentinel, &service).await {
            Ok(master) => master != known,
            Err(_) => {
                self.first_sentinel += 1;
                let node = nodes.get(self.first_sentinel % nodes.len()).cloned();
                drop(self.find_master(node.as_slice(), &service).await);
                self.sentinel.as_ref().is_some_and(|(_, master)| *master != known)
            }
        }
    }

    async fn find_master(&mut self, nodes: &[String], service: &str) -> RedisResult<ConnectionInfo> {
        let mut failure = RedisError::from((ErrorKind::EmptySentinelList, "no sentinel is configured"));
        for node in nodes.iter().cycle().skip(self.first_sentinel % nodes.len().max(1)).take(nodes.len()) {
            let info = node.as_str().into_connection_info()?;
            let asked = async {
                let no_database = info.redis_settings().clone().set_db(0);
                let mut sentinel =
                    self.connect_with_or_without_login(info.clone().set_redis_settings(no_database)).await?;
                master_of(&mut sentinel, service).await.map(|master| (sentinel, master))
            };
            match asked.await {
                Ok((sentinel, (host, port))) => {
                    self.sentinel = Some((sentinel, (host.clone(), port)));
                    let address = match info.addr() {
                        ConnectionAddr::TcpTls { .. } => {
                            ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None }
                        }
                        _ => ConnectionAddr::Tcp(host, port),
                    };
                    return Ok(self.logged_in(info.set_addr(address)));
                }
                Err(error) => (failure, self.first_sentinel) = (error, self.first_sentinel + 1),
            }
        }
        Err(failure)
    }

    fn logged_in(&self, info: ConnectionInfo) -> ConnectionInfo {
        // An ACL need not allow CLIENT SETINFO then.
        let mut login = info.redis_settings().clone().set_skip_set_lib_name();
        if let Some(username) = &self.settings.username {
            login = login.set_username(username);
        }
        if let Some(password) = &self.settings.password {
            login = login.set_password(password);
        }
        info.set_redis_settings(login)
    }

    /// The login in a sentinel's URL may be meant for the sentinels, for their master, or for both.
    async fn connect_with_or_without_login(&self, info: ConnectionInfo) -> RedisResult<Connection> {
        match self.connect(info.clone()).await {
            Err(refusal) if refusal.kind() == ErrorKind::AuthenticationFailed => {
                let anonymous = RedisConnectionInfo::default().set_db(info.redis_settings().db());
                let mut connection =
                    self.connect(info.set_redis_settings(anonymous)).await.map_err(|_| refusal.clone())?;
                let pong = timeout(CONNECT_TIMEOUT, connection.send(&redis::cmd("PING"))).await;
                if matches!(pong, Ok(Ok(_))) { Ok(connection) } else { Err(refusal) }
            }
            connected => connected,
        }
    }

    async fn connect(&self, info: ConnectionInfo) -> RedisResult<Connection> {
        let tcp = info.tcp_settings().clone().set_nodelay(true);
        let info = info.set_tcp_settings(tcp);
        let client = match self.certificates()? {
            Some(certificates) => Client::build_with_tls(info, certificates)?,
            None => Client::open(info)?,
        };
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(None);
        client.get_multiplexed_async_connection_with_config(&config).await.map(Connection::One)
    }

    async fn connect_to_cluster(&self, nodes: &[String]) -> RedisResult<Connection> {
        let nodes = nodes.iter().map(|node| Ok(self.logged_in(node.as_str().into_connection_info()?)));
        let mut builder = ClusterClient::builder(nodes.collect::<RedisResult<Vec<_>>>()?)
            .tcp_settings(redis::io::tcp::TcpSettings::default().set_nodelay(true))
            .connection_timeout(CONNECT_TIMEOUT)
            // Enough to follow a slot that moves. For anything worse, the breaker opens.
            .retries(2)
            .min_retry_wait(1)
            .max_retry_wait(10);
        if let Some(certificates) = self.certificates()? {
            builder = builder.certs(certificates);
        }
        let connected = timeout(CONNECT_TIMEOUT * 3, builder.build()?.get_async_connection()).await;
        connected.map_err(|_| timed_out())?.map(Connection::Cluster)
    }

    /// Read at each connection, which so follows a rotation.
    fn certificates(&self) -> RedisResult<Option<TlsCertificates>> {
        let root_cert = self.settings.ca_file.as_ref().map(std::fs::read).transpose()?;
        let client_tls = match &self.settings.identity {
            Some(files) => Some(ClientTlsConfig {
                client_cert: std::fs::read(&files.cert)?,
                client_key: std::fs::read(&files.key)?,
            }),
            None => None,
        };
        Ok((root_cert.is_some() || client_tls.is_some()).then_some(TlsCertificates { client_tls, root_cert }))
    }
}

async fn master_of(sentinel: &mut Connection, service: &str) -> RedisResult<(String, u16)> {
    let mut ask = redis::cmd("SENTINEL");
    let answer =
        timeout(CONNECT_TIMEOUT / 2, sentinel.send(ask.arg("get-master-addr-by-name").arg(service))).await;
    let master: Option<(String, u16)> = redis::from_redis_value(answer.map_err(|_| timed_out())??)?;
    master.ok_or_else(|| {
        (ErrorKind::MasterNameNotFoundBySentinel, "the sentinel does not know this service").into()
    })
}
