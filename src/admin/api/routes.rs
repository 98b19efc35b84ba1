//! `GET /api/routes`: the counts of each path pattern, and the `ttl` that they suggest.

use std::time::Duration;

use super::params::Params;
use crate::admin::reply::ApiResult;
use crate::admin::schema::{RouteSummary, RoutesReply};
use crate::admin::{Admin, reply};
use crate::rules::path_pattern;
use crate::telemetry::RouteReport;

impl Admin {
    pub(in crate::admin) fn routes(&self, params: &Params) -> ApiResult {
        params.allow(&[])?;
        let mut routes = Vec::new();
        for upstream in &self.control.config().upstreams {
            let reports = self.cache.telemetry.upstream_metrics(&upstream.name).routes.reports();
            routes.extend(reports.iter().map(|report| describe(&upstream.name, report)));
        }
        routes.sort_by_key(|route| std::cmp::Reverse(route.requests));
        Ok(reply::json(&RoutesReply { routes }))
    }
}

fn describe(upstream: &str, report: &RouteReport) -> RouteSummary {
    let ttl = report.refetches.suggested_ttl();
    RouteSummary {
        upstream: upstream.into(),
        pattern: report.pattern.to_string(),
        requests: report.requests,
        hits: report.hits,
        refetches: report.refetches.count,
        changed: report.refetches.changed,
        suggested_ttl_seconds: ttl.map(|ttl| ttl.as_secs()),
        config: ttl.map(|ttl| route_table(upstream, report, ttl)),
    }
}

/// The lines of config that give the route this `ttl`.
fn route_table(upstream: &str, report: &RouteReport, ttl: Duration) -> String {
    let upstream = if upstream.contains('.') { format!("\"{upstream}\"") } else { upstream.into() };
    // An override must not reach paths that were never measured.
    let to_glob = if report.ttl_from_config { path_pattern::to_glob } else { path_pattern::to_narrow_glob };
    let path = toml::Value::from(to_glob(&report.pattern));
    let ttl = match ttl.as_secs() {
        seconds if seconds % 3600 == 0 => format!("{}h", seconds / 3600),
        seconds if seconds % 60 == 0 => format!("{}m", seconds / 60),
        seconds => format!("{seconds}s"),
    };
    let mut table = format!("[[upstreams.{upstream}.routes]]\npath = {path}\nttl = \"{ttl}\"\n");
    if !report.ttl_from_config {
        table +=
            "override_origin = true # the ttl wins over the response's own headers, even over no-store\n";
    }
    table
}
