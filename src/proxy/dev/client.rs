//! [`DevClient`] says which page a request comes from, and decides whether that page may use the upstream.

use http::request::Parts;
use http::uri::Authority;
use http::{HeaderValue, Method, header};
use url::{Position, Url};

use super::{ANY, Options};
use crate::config::{Address, Config};
use crate::http::loopback::is_local;
use crate::http::paths;
use crate::policy::Upstream;
use crate::proxy::Peer;
use crate::rules::links;

pub struct DevClient {
    pub host: Option<HeaderValue>,
    pub origin: Option<HeaderValue>,
    /// Its origin is neither local nor allowed.
    pub is_foreign: bool,
    pub is_browser: bool,
    /// A page's own request to another site than its own, such as from `localhost` to `127.0.0.1`.
    pub is_cross_site: bool,
}

impl DevClient {
    /// The error says which flag would let it in.
    pub fn admit(head: &Parts, peer: Peer, options: &Options, config: &Config) -> Result<Self, String> {
        let in_target = head.uri.authority().and_then(|host| HeaderValue::from_str(host.as_str()).ok());
        let host = in_target.or_else(|| head.headers.get(header::HOST).cloned());
        // No page can reach a Unix socket.
        if peer.address.is_some()
            && let Some(host) = &host
        {
            check_host(host, options, config)?;
        }
        let text = |name| head.headers.get(name).map(|value| value.to_str().unwrap_or("null"));
        let is_welcome = |page: &str| {
            let url = Url::parse(page).ok();
            let origin = url.as_ref().map_or("null".into(), |url| url.origin().ascii_serialization());
            url.is_some_and(|url| url.host_str().is_some_and(is_local) || is_at(&url, host.as_ref()))
                || options.origins.iter().any(|allowed| [ANY, &origin, page].contains(&allowed.as_str()))
        };
        let is_foreign = text("origin").is_some_and(|origin| !is_welcome(origin));
        let only_reads =
            matches!(head.method, Method::GET | Method::HEAD) && !head.headers.contains_key(header::UPGRADE);
        // Following a link is left alone: that is how a login comes back from its identity provider.
        let is_cross_site =
            text("sec-fetch-site") == Some("cross-site") && text("sec-fetch-dest") != Some("document");
        let page = text("origin").or(text("referer"));
        if (is_foreign && !only_reads) || (is_cross_site && !page.is_some_and(is_welcome)) {
            let page =
                page.and_then(|page| Url::parse(page).ok()).map(|url| url.origin().ascii_serialization());
            let page = page.as_deref().unwrap_or("null");
            return Err(format!(
                "a page of the origin {page} may not use this proxy; allow it with --cors-origin {page}"
            ));
        }
        let origin = head.headers.get(header::ORIGIN).cloned();
        let is_browser = text("sec-fetch-site").is_some();
        Ok(Self { host, origin, is_foreign, is_browser, is_cross_site })
    }

    /// Gives `Origin` and `Referer` the values that pass the upstream's checks against forgery. A page of another
    /// origin gets that only with `cors`: without, the upstream answers for CORS and must know who asks.
    pub fn pose_as_own_page(&self, head: &mut Parts, upstream: &Upstream, cors: bool) {
        if self.is_foreign || upstream.preserve_host {
            return;
        }
        let url = |name| Url::parse(head.headers.get(name)?.to_str().ok()?).ok();
        let origin = url(header::ORIGIN);
        let referer = url(header::REFERER);
        let upstream_origin = links::origin(upstream);
        let is_ours = |url: &Url| is_at(url, self.host.as_ref());
        if self.origin.is_some() && (cors || origin.as_ref().is_some_and(is_ours)) {
            head.headers.remove(header::ORIGIN);
            // Same-origin reads carry no `Origin`, so a page and a test share an entry despite `Vary: Origin`.
            let needs_origin = !matches!(head.method, Method::GET | Method::HEAD)
                || head.headers.contains_key(header::UPGRADE);
            if needs_origin && let Ok(value) = HeaderValue::try_from(&upstream_origin) {
                head.headers.insert(header::ORIGIN, value);
            }
        }
        let below = match &referer {
            Some(url) if is_ours(url) => {
                paths::below(&url[Position::BeforePath..Position::AfterQuery], &upstream.mount)
            }
            Some(_) if cors && self.origin.is_some() => None,
            _ => return,
        };
        let path = below.map(|below| format!("{}{below}", upstream.endpoint.base_path));
        if let Ok(referer) = HeaderValue::try_from(upstream_origin + path.as_deref().unwrap_or("/")) {
            head.headers.insert(header::REFERER, referer);
        }
    }
}

fn is_at(url: &Url, host: Option<&HeaderValue>) -> bool {
    host.is_some_and(|host| host.as_bytes().eq_ignore_ascii_case(url.authority().as_bytes()))
}

/// Anyone can point a name of theirs at 127.0.0.1, which makes their page and this proxy one origin.
fn check_host(host: &HeaderValue, options: &Options, config: &Config) -> Result<(), String> {
    let Ok(authority) = Authority::try_from(host.as_bytes()) else {
        return Err("the request's Host is not a host name".into());
    };
    let name = authority.host();
    let is_meant = |named: &str| [name, authority.as_str()].iter().any(|it| it.eq_ignore_ascii_case(named));
    let is_allowed = is_local(name)
        || options.hosts.iter().any(|allowed| allowed == ANY || is_meant(allowed))
        || config.upstreams.iter().filter_map(|upstream| upstream.host.as_deref()).any(is_meant)
        || matches!(config.listen, Address::Tcp(address) if is_meant(&address.to_string()));
    if is_allowed {
        Ok(())
    } else {
        Err(format!("the Host {name} is not local; allow it with --allow-host {name}"))
    }
}
