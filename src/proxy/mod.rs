//! HTTP in: listeners, the request's path, responses, forwarding headers.

pub mod body;
mod cache_status;
mod deliver;
pub mod dev;
mod errand;
pub mod finish;
mod forwarding;
mod gateway;
mod probe;
pub mod problem;
mod screen;
mod site;
mod survey;
mod tunnel;
mod way;

pub use forwarding::Peer;
pub use gateway::ProxyService;
pub use site::Router;
