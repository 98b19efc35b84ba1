//! `staleway dev`: a layer around the gateway, of which the plain proxy runs nothing.
//!
//! On the way in it turns foreign pages away, answers preflights, injects delays and failures, and makes the request
//! look as it would from the upstream's own site. On the way out it fits cookies and CORS to the local address.
//! The store lies inside the layer, so none of that is ever recorded.

mod client;
mod cookies;
mod cors;
mod offline;

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue, Method, Request, Response, header};
use hyper::body::Incoming;

use self::client::DevClient;
use self::cookies::Jar;
pub(super) use self::offline::replay;
use super::{Peer, ProxyService};
use crate::http::fields;
use crate::proxy::response::body::ProxyBody;
use crate::proxy::response::finalize::{ProxyResponse, RequestContext, ResponseFinalizer};
use crate::proxy::response::problem::Problem;
use crate::telemetry::AccessRecord;

/// Stands for any origin, or any host.
pub const ANY: &str = "*";

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub cors: bool,
    /// As browsers spell them. Local ones need not be named.
    pub origins: Vec<String>,
    /// Without a port, one matches any. Local ones need not be named.
    pub hosts: Vec<String>,
    pub latency: Duration,
    /// From 0 to 1.
    pub fail_rate: f64,
}

pub struct Dev {
    proxy: Arc<ProxyService>,
    options: Options,
}

impl Dev {
    pub fn around(proxy: Arc<ProxyService>, options: Options) -> Arc<Self> {
        Arc::new(Self { proxy, options })
    }

    pub async fn respond(self: Arc<Self>, request: Request<Incoming>, peer: Peer) -> Response<ProxyBody> {
        let (session, router) = (self.proxy.session(peer), self.proxy.router());
        let (context, (mut head, body)) = (session.context(), request.into_parts());
        let own = |answer, by| self.own(answer, by, &head.method, head.uri.path(), context);
        let problem = |problem: Problem, by| own(problem.into_answer(head.method == Method::HEAD), by);
        let caller = match DevClient::admit(&head, peer, &self.options, &router.config) {
            Ok(caller) => caller,
            Err(cause) => {
                tracing::warn!("{cause}");
                return problem(Problem::Foreign(cause), "refused");
            }
        };

        let mut response = if self.options.cors && cors::is_preflight(&head) {
            own(cors::preflight(&head.headers), "preflight")
        } else if self.delay_and_draw().await {
            problem(Problem::Injected, "injected")
        } else {
            let route = router.route(caller.host.as_ref(), &head.uri);
            let upstream = route.ok().map(|route| Arc::clone(&route.mount.backend.upstream));
            upstream
                .iter()
                .for_each(|upstream| caller.pose_as_own_page(&mut head, upstream, self.options.cors));
            cookies::restore_names(&mut head.headers);
            let Ok(mut response) = session.serve(Request::from_parts(head, body), context).await;
            if self.options.cors || caller.is_foreign {
                cors::disown(response.headers_mut());
            }
            if let Some(upstream) = &upstream {
                Jar { upstream, tls: peer.tls, is_cross_site: caller.is_cross_site }
                    .adjust(response.headers_mut());
            }
            response
        };
        if caller.is_browser {
            keep_browser_asking(response.headers_mut());
        }
        if self.options.cors {
            cors::grant(response.headers_mut(), &caller);
        }
        response
    }

    /// Whether this request is to fail.
    async fn delay_and_draw(&self) -> bool {
        if !self.options.latency.is_zero() {
            tokio::time::sleep(self.options.latency).await;
        }
        fastrand::f64() < self.options.fail_rate
    }

    /// A response that the gateway had no part in. With no policy to name its secrets, the query is not shown.
    fn own(
        &self,
        answer: ProxyResponse,
        by: &'static str,
        method: &Method,
        path: &str,
        context: RequestContext,
    ) -> Response<ProxyBody> {
        self.proxy
            .cache
            .telemetry
            .record(&AccessRecord { by: Some(by), ..context.exchange(method, path, &answer) });
        ResponseFinalizer::unrouted(answer)
    }
}

/// A copy in the browser's own cache would outlive a write, and what the upstream says of its own host would
/// stick to every app on localhost.
fn keep_browser_asking(headers: &mut HeaderMap) {
    if !fields::has_member(headers, header::CACHE_CONTROL, "no-store") {
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    }
    headers.remove(header::STRICT_TRANSPORT_SECURITY);
    headers.remove(header::ALT_SVC);
}
