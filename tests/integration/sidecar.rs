//! In front of real APIs: slow, metered, authenticated and badly behaved.

mod bodies;
mod body_errors;
mod check;
mod github;
mod graphql;
mod jsonrpc;
mod keys;
mod langfuse;
mod lifetimes;
mod links;
mod models;
mod pacing;
mod slack;
mod tiers;

use crate::support::{Reply, Request, Rig, ok};

fn json(body: &str) -> Reply {
    ok(body).header("Content-Type", "application/json")
}

fn events(body: &str) -> Reply {
    ok(body).header("Content-Type", "text/event-stream").cc("no-cache").chunked()
}

fn post(rig: &Rig, target: &str, body: &str) -> Request {
    rig.request("POST", target).header("Content-Type", "application/json").body(body)
}

fn post_form(rig: &Rig, target: &str, body: &str) -> Request {
    rig.request("POST", target).header("Content-Type", "application/x-www-form-urlencoded").body(body)
}

#[track_caller]
fn is_cached(rig: &Rig, request: Request) {
    request.clone().send().forwarded();
    rig.settle();
    request.send().hit();
}

#[track_caller]
fn is_never_cached(rig: &Rig, request: Request) {
    let before = rig.origin.calls();
    for _ in 0..2 {
        request.clone().send().forwarded();
        rig.settle();
    }
    rig.origin.was_called(before + 2);
}
