//! What passes through unchanged, and the few changes that are asked for.

mod body_urls;
mod destinations;
mod heads;
mod interim;
mod signed;
mod streams;
