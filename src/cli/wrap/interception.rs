//! [`Interception`] makes a wrapped command use the proxy as its `HTTPS_PROXY`, and trust this run's CA.

use std::collections::HashSet;
use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use tempfile::NamedTempFile;

use crate::cli::Exit;
use crate::config::{Address, Config};
use crate::http::loopback::is_local;
use crate::policy::Upstream;
use crate::proxy::intercept::RunSecrets;
use crate::tls::certificates;

const PROXY_VARIABLES: [&str; 4] = ["HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy"];
const NO_PROXY_VARIABLES: [&str; 2] = ["NO_PROXY", "no_proxy"];
const LOOPBACK_NAMES: [&str; 3] = ["localhost", "127.0.0.1", "::1"];
const BUNDLE_VARIABLES: [&str; 6] = [
    "SSL_CERT_FILE",
    "REQUESTS_CA_BUNDLE",
    "CURL_CA_BUNDLE",
    "NODE_EXTRA_CA_CERTS",
    "GIT_SSL_CAINFO",
    "AWS_CA_BUNDLE",
];

pub struct Interception {
    pub secrets: RunSecrets,
    /// Deleted when this is dropped.
    bundle: NamedTempFile,
    intercepts_loopback: bool,
}

impl Interception {
    /// `None` unless the config asks for interception.
    pub fn prepare(config: &Config) -> Result<Option<Self>, Exit> {
        if !config.intercept.is_on {
            return Ok(None);
        }
        if matches!(config.listen, Address::Unix(_)) {
            let cause = "HTTPS_PROXY cannot name a Unix socket; with --intercept, give --listen a port or leave it out";
            return Err(Exit::BadInput(cause.into()));
        }
        let secrets = RunSecrets::generate().map_err(Exit::failed)?;
        let bundle = write_bundle(secrets.authority.certificate()).map_err(|error| {
            Exit::Failed(format!("cannot write the CA bundle to a temporary file: {error}"))
        })?;
        Ok(Some(Self { secrets, bundle, intercepts_loopback: config.upstreams.iter().any(is_on_loopback) }))
    }

    /// `url` is the proxy's.
    pub fn set_variables(&self, command: &mut Command, url: &str) {
        let with_password = url.replacen("://", &format!("://staleway:{}@", self.secrets.password), 1);
        for name in PROXY_VARIABLES {
            command.env(name, &with_password);
        }
        for name in NO_PROXY_VARIABLES {
            if self.intercepts_loopback {
                command.env_remove(name);
            } else {
                command.env(name, LOOPBACK_NAMES.join(","));
            }
        }
        for name in BUNDLE_VARIABLES {
            command.env(name, self.bundle.path());
        }
        command.env("NODE_USE_ENV_PROXY", "1");
    }
}

fn is_on_loopback(upstream: &Arc<Upstream>) -> bool {
    let endpoint = &upstream.endpoint;
    (endpoint.socket.is_none() && is_local(endpoint.authority.host()))
        || LOOPBACK_NAMES.iter().any(|name| upstream.intercept_hosts.has_host(name))
}

/// The system's CAs, those that the variables name now, and ours.
fn write_bundle(ours: &CertificateDer<'static>) -> io::Result<NamedTempFile> {
    let mut trusted = rustls_native_certs::load_native_certs().certs;
    for path in BUNDLE_VARIABLES.iter().filter_map(std::env::var_os).filter(|path| !path.is_empty()) {
        match certificates::read_certificates(Path::new(&path)) {
            Ok(named) => trusted.extend(named),
            Err(error) => tracing::warn!("a file is left out of the command's CA bundle: {error}"),
        }
    }
    let mut seen = HashSet::new();
    let all = trusted.iter().chain([ours]).filter(|certificate| seen.insert(*certificate));
    let text: String = all.map(certificates::to_pem).collect();

    let mut file = tempfile::Builder::new().prefix("staleway-ca-").suffix(".pem").tempfile()?;
    file.write_all(text.as_bytes())?;
    // It holds no secret, and the command may change to another user.
    file.as_file().set_permissions(Permissions::from_mode(0o644))?;
    Ok(file)
}
