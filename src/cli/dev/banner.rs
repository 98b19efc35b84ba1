//! What to point where.

use std::path::Path;

use crate::cli::serve::Listening;
use crate::config::Mode;
use crate::policy::Upstream;
use crate::proxy::dev::Options;

pub struct Banner<'a> {
    pub mode: Mode,
    pub options: &'a Options,
    pub directory: &'a Path,
}

impl Banner<'_> {
    pub fn text(&self, listening: &Listening) -> String {
        let Options { cors, origins, latency, fail_rate, .. } = self.options;
        let point = |upstream: &Upstream| {
            let host = upstream.host.as_ref().map(|host| format!(" (with Host: {host})")).unwrap_or_default();
            let ours = format!("{}{}{host}", listening.listen, upstream.mount);
            ("Point your app at", format!("{ours} in place of {}", upstream.shown("url")))
        };
        let mut rows: Vec<_> = listening.upstreams.iter().map(|upstream| point(upstream)).collect();
        let directory = self.directory.display();
        rows.push(match self.mode {
            Mode::Offline => ("Replaying", format!("{directory}, offline: the upstream is never contacted")),
            _ => ("Recording to", format!("{directory}, which --offline replays")),
        });
        let others: String = origins.iter().map(|origin| format!(", {origin}")).collect();
        rows.extend(cors.then(|| ("CORS for", format!("localhost{others}"))));
        rows.extend(
            (!latency.is_zero()).then(|| ("Delaying by", humantime::format_duration(*latency).to_string())),
        );
        rows.extend(
            (*fail_rate > 0.0)
                .then(|| ("Failing", format!("{}% of requests", (fail_rate * 1e4).round() / 1e2))),
        );
        rows.extend(listening.admin.clone().map(|admin| ("Dashboard", admin)));
        let rows: String = rows.iter().map(|(label, value)| format!("  {label:18}{value}\n")).collect();
        format!("staleway {} dev\n\n{rows}", env!("CARGO_PKG_VERSION"))
    }
}
