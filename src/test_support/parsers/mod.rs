//! What must hold of each parser, whatever its input. The unit tests and `tests/fuzz` run the same properties.
//!
//! A property reads its bytes as choices, so random ones already make nearly valid input. It panics where it fails.

#![allow(clippy::expect_used, clippy::indexing_slicing, clippy::panic, reason = "they are tests")]

mod choices;
mod config;
mod graphql;
mod headers;
mod patching;
mod records;
mod urls;

use std::sync::Arc;

use crate::config::Config;
use crate::policy::Upstream;

pub type Property = fn(&[u8]);

macro_rules! parsers {
    ($($module:ident::$name:ident),* $(,)?) => {
        pub const PARSERS: &[(&str, Property)] =
            &[$((stringify!($name), |input| $module::$name(&mut choices::Choices(input)))),*];

        $(#[test]
        fn $name() {
            holds_for_random_input($module::$name);
        })*
    };
}

parsers![
    headers::directives,
    headers::dates,
    headers::vary,
    headers::ranges,
    urls::links,
    urls::paths,
    urls::pages,
    records::records,
    records::journal,
    patching::patching,
    graphql::graphql,
    config::config,
];

#[cfg(test)]
fn holds_for_random_input(property: fn(&mut choices::Choices<'_>)) {
    use proptest::test_runner::{Config, RngSeed, TestRunner};

    let cases = std::env::var("PROPTEST_CASES").map_or(1000, |cases| cases.parse().unwrap());
    let config =
        Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let inputs = proptest::collection::vec(proptest::num::u8::ANY, 0..200);
    let result = TestRunner::new(config).run(&inputs, |input| {
        property(&mut choices::Choices(&input));
        Ok(())
    });
    result.unwrap_or_else(|failure| panic!("{failure}"));
}

fn upstream(keys: &str) -> Arc<Upstream> {
    let config = Config::from_toml(&format!("[upstreams.api]\nurl = 'https://api.test/v1'\n{keys}"));
    Arc::clone(&config.expect("a valid config").upstreams[0])
}
