//! Where the admin listener is, and its token: from a flag, a variable, or the proxy's config file.

use std::fmt;
use std::path::PathBuf;

use clap::ArgMatches;
use http::HeaderValue;
use http::uri::Authority;

use crate::cli::{Exit, arguments, container, flags, variables};
use crate::config::{Address, Assignment, LoneValue};

const DEFAULT_ADDRESS: &str = "127.0.0.1:9180";

pub enum Destination {
    /// A host and a port.
    Tcp(String),
    Unix(PathBuf),
}

impl Destination {
    pub fn from_arguments(matches: &ArgMatches) -> Result<Self, Exit> {
        let given = |it: &ArgMatches| flags::ADMIN.assignment(it).or_else(variables::admin_url);
        let Some(value) = setting(matches, "listen", given)? else {
            return Ok(Self::Tcp(DEFAULT_ADDRESS.into()));
        };
        let text = value.text()?;
        let source = value.source();
        if matches!(&*text.to_ascii_lowercase(), "off" | "false") {
            return Err(Exit::BadInput(format!("{source}: the admin listener is off, and this needs it")));
        }
        Ok(match value.address() {
            Ok(Address::Unix(path)) => Self::Unix(path),
            // `[::]` takes IPv4 too, and a container may have no IPv6 loopback.
            Ok(Address::Tcp(any)) if any.ip().is_unspecified() => {
                Self::Tcp(format!("127.0.0.1:{}", any.port()))
            }
            Ok(Address::Tcp(address)) => Self::Tcp(address.to_string()),
            Err(error) if text.starts_with("unix:") => return Err(error.into()),
            Err(_) => Self::Tcp(host_and_port(text).ok_or_else(|| {
                Exit::BadInput(format!(
                    "{source}: not an address; write HOST:PORT, as in {DEFAULT_ADDRESS}, or unix:/path"
                ))
            })?),
        })
    }

    pub fn host(&self) -> &str {
        match self {
            Self::Tcp(authority) => authority,
            Self::Unix(_) => "localhost",
        }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(authority) => f.write_str(authority),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

/// A client, unlike a listener, may be given a name.
fn host_and_port(text: &str) -> Option<String> {
    let authority = Authority::try_from(text.trim_start_matches("http://").trim_end_matches('/')).ok()?;
    (authority.port().is_some() && !text.contains('@')).then(|| authority.to_string())
}

/// The value of `Authorization`, if there is a token.
pub fn authorization(matches: &ArgMatches) -> Result<Option<HeaderValue>, Exit> {
    let Some(token) = setting(matches, "token", |_| variables::admin_token())? else { return Ok(None) };
    let unfit = |_| Exit::BadInput(format!("{}: a token must be printable ASCII", token.source()));
    HeaderValue::try_from(format!("Bearer {}", token.text()?)).map(Some).map_err(unfit)
}

/// `given` finds the key in a command's flags or the variables. In a container, the proxy's own flags count too,
/// unless this command has been pointed somewhere.
fn setting(
    matches: &ArgMatches,
    key: &str,
    given: impl Fn(&ArgMatches) -> Option<Assignment>,
) -> Result<Option<LoneValue>, Exit> {
    let is_pointed = [flags::ADMIN.name, flags::CONFIG.name].iter().any(|flag| matches.contains_id(flag));
    let proxy = if is_pointed { None } else { container::proxy_arguments()? };
    let matches = proxy.as_ref().unwrap_or(matches);
    let pairs = matches.try_get_many::<String>("set").ok().flatten().into_iter().flatten();
    let set = pairs
        .filter_map(|pair| arguments::assignment(pair).ok())
        .rfind(|it| it.key == format!("admin.{key}"));
    Ok(match (set.or_else(|| given(matches)), flags::CONFIG.value(matches)) {
        (Some(assignment), _) => Some(LoneValue::assigned(&assignment)?),
        (None, Some((file, _))) => LoneValue::in_file(&format!("admin.{key}"), file.as_ref())?,
        (None, None) => None,
    })
}
