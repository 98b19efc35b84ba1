//! Staleway as its users meet it. `support` explains how a scenario is written.
#![cfg(test)]

mod abandoned;
mod admin;
mod cli;
mod clients;
mod coalescing;
mod conditionals;
mod connections;
mod deploying;
mod dev;
mod disk;
mod encodings;
mod errors;
mod fleet;
mod forwarding;
mod framing;
mod freshness;
mod limits;
mod lists;
mod load;
mod policy;
mod protocols;
mod ranges;
mod refreshes;
mod refusals;
mod request_directives;
mod routing;
mod run;
mod sharing;
mod sidecar;
mod states;
mod support;
mod tls;
mod vary;
mod wrapping;
mod writes;
