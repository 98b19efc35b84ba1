//! Each row of the key tables describes its key truthfully.

use super::with_keys;
use crate::config::schema::keys::{Key, Kind};
use crate::config::schema::policy_keys::Draft;
use crate::config::schema::{collection_keys, policy_keys, process_keys, route_keys, upstream_keys};
use crate::config::source::node::{Node, Value};
use crate::policy::{Collection, Source, Upstream};

/// Values to try on a key of this kind, each with whether it is valid. Free text and lists have none.
fn samples(kind: Kind) -> Vec<(&'static str, bool)> {
    match kind {
        Kind::Boolean => vec![("true", true), ("2", false)],
        Kind::BooleanOrText => vec![("true", true), ("text", true)],
        Kind::Integer => vec![("2", true), ("2s", false), ("2KiB", false)],
        Kind::Fraction => vec![("0.5", true), ("2", false)],
        Kind::Duration => vec![("2s", true), ("2KiB", false)],
        Kind::Size => vec![("2KiB", true), ("2s", false)],
        Kind::Choice(words) => words.iter().map(|word| (*word, true)).chain([("other", false)]).collect(),
        Kind::Table | Kind::Tables => vec![("text", false)],
        Kind::OrOff(inner) => [samples(*inner), vec![("off", true)]].concat(),
        Kind::Text | Kind::Secret | Kind::List => Vec::new(),
    }
}

fn check<T>(keys: &[Key<T>], mut target: T) {
    for key in keys {
        assert!(key.description.ends_with('.'), "the description of `{}` is not a sentence", key.name);
        assert_eq!(keys.iter().filter(|other| other.name == key.name).count(), 1, "{}", key.name);
        for (text, is_valid) in samples(key.kind) {
            let node = Node::new(key.name, &Source::Default, Value::literal(text));
            assert_eq!((key.apply)(&mut target, &node).is_ok(), is_valid, "{} = {text}", key.name);
        }
    }
}

#[test]
fn every_key_has_a_description_and_reads_values_of_its_kind() {
    check(process_keys::KEYS, with_keys("").unwrap());
    check(upstream_keys::KEYS, Upstream::default());
    check(collection_keys::KEYS, Collection::default());
    check(route_keys::KEYS, Default::default());
    check(policy_keys::KEYS, Draft::default());
}
