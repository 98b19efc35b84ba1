//! Fuzzes the parser that `$PARSER` names, against the properties that the unit tests also check.

#![no_main]

use std::sync::LazyLock;

use staleway::test_support::parsers::{PARSERS, Property};

static PROPERTY: LazyLock<Property> = LazyLock::new(|| {
    let wanted = std::env::var("PARSER").unwrap_or_default();
    let names: Vec<_> = PARSERS.iter().map(|(name, _)| *name).collect();
    PARSERS.iter().find(|(name, _)| *name == wanted).map(|(_, property)| *property).unwrap_or_else(|| {
        eprintln!("PARSER must be one of: {}", names.join(" "));
        std::process::exit(2)
    })
});

libfuzzer_sys::fuzz_target!(init: LazyLock::force(&PROPERTY), |input: &[u8]| PROPERTY(input));
