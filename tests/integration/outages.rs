//! Upstreams that fail, hang or have a quota.

mod conditions;
mod failover;
mod http2;
mod presets;
mod quotas;
mod retries;
mod waiting;

use crate::support::*;

const COVERED: &str = "ttl = '10s'\nstale_if_error = '1h'\n";
const ADMIN: &str = "\n[admin]\nlisten = '127.0.0.1:0'";

#[track_caller]
fn has_metric(rig: &Rig, line: &str) {
    let page = crate::admin::Steered::admin(rig, "GET", "/metrics").send().text();
    assert!(page.lines().any(|sample| sample == line), "no `{line}` in\n{page}");
}

/// Answers with these replies in turn, and then with the last again.
fn reply_in_turn<const N: usize>(origin: &Origin, replies: [Reply; N]) {
    let turn = std::sync::atomic::AtomicUsize::new(0);
    origin.reply_with(move |_| {
        replies[turn.fetch_add(1, std::sync::atomic::Ordering::Relaxed).min(N - 1)].clone()
    });
}
