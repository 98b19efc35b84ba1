//! The manual and the example say what the code does.

use super::load;
use crate::config::schema::keys::Key;
use crate::config::schema::{collection_keys, policy_keys, process_keys, upstream_keys};

const MANUAL: &str = include_str!("../../../docs/configuration.md");

/// The keys of one section's table, each with its default where that is written as code.
fn documented(heading: &str) -> Vec<(&'static str, Option<&'static str>)> {
    let section = MANUAL.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let code = |cell: &'static str| cell.trim().strip_prefix('`')?.strip_suffix('`');
    let rows = section.lines().map(|line| line.split('|').skip(1));
    rows.filter_map(|mut cells| Some((code(cells.next()?)?, code(cells.next()?)))).collect()
}

fn built<T>(keys: &[Key<T>]) -> Vec<(&'static str, Option<&'static str>)> {
    keys.iter().map(|key| (key.name, key.default)).collect()
}

#[test]
fn lists_every_key_with_its_default() {
    assert_eq!(documented("Process keys"), built(process_keys::KEYS));
    assert_eq!(documented("Upstream keys"), [built(upstream_keys::KEYS), vec![("routes", None)]].concat());
    assert_eq!(documented("Collection keys"), built(collection_keys::KEYS));
    assert_eq!(documented("Policy keys"), built(policy_keys::KEYS));
}

#[test]
fn every_preset_has_a_recipe_that_loads_with_no_warning() {
    let blocks = include_str!("../../../docs/recipes.md").split("```toml").skip(1);
    let configs: Vec<_> = blocks.map(|rest| load(rest.split_once("```").unwrap().0, &[]).unwrap()).collect();
    for (name, _) in crate::config::source::presets::ALL {
        assert!(configs.iter().any(|config| config.upstreams[0].preset == Some(name)), "{name}");
    }
    assert!(configs.iter().all(|config| config.warnings().is_empty()));
}

#[test]
fn examples_load() {
    let blocks = MANUAL.split("```toml").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    for example in blocks.chain([include_str!("../../../config/staleway.toml")]) {
        assert!(load(example, &[]).unwrap().upstreams.iter().all(|upstream| !upstream.routes.is_empty()));
    }
}
