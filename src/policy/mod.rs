//! What the config says about each upstream and route.

pub use crate::config::{
    ADDRESS_HEADERS, Collection, ErrorWhen, Identity, Mode, Names, Pages, Pointer, Policy, RateLimit,
    SetCookie, Sharing, Template, Upstream,
};
