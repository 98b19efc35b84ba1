//! The config's JSON Schema, for editors. It is built from the tables of keys that the reader uses.
//!
//! It checks names and types. Only `staleway check` checks values, and keys against each other.

use serde_json::{Map, Value, json};

use super::credential_keys::{AUTH, Field, GITHUB_APP, JWT, OAUTH2};
use super::keys::{Key, Kind};
use super::{collection_keys, policy_keys, process_keys, route_keys, upstream_keys};

/// Matches text with a `${NAME}`, which may stand for any value.
const VARIABLE: &str = r"\$\{";

pub fn json_schema() -> Value {
    let reference = |name: &str| json!({ "$ref": format!("#/definitions/{name}") });
    let tables = |name: &str| json!([reference(name), { "type": "array", "items": reference(name) }]);
    let policy = properties(policy_keys::KEYS);
    let mut upstream = policy.clone();
    upstream.extend(properties(upstream_keys::KEYS));

    let mut defaults = policy.clone();
    defaults.extend(upstream.get("tier").map(|tier| ("tier".into(), tier.clone())));
    let mut route = defaults.clone();
    route.extend(properties(route_keys::KEYS));
    route.insert(
        "path".into(),
        described(of_kind(Kind::List), "The globs of this route's paths, below the mount."),
    );

    let routes = json!({ "anyOf": tables("route") });
    upstream.insert(
        "routes".into(),
        described(routes, "Paths with a policy of their own. The first that matches applies."),
    );
    if let Some(Value::Object(collections)) = upstream.get_mut("collections") {
        collections.insert("anyOf".into(), tables("collection"));
    }

    let mut upstream = table(upstream);
    add_fields(&mut upstream, "/properties/auth", &AUTH);
    add_fields(&mut upstream, "/properties/auth/properties/oauth2", &OAUTH2);
    add_fields(&mut upstream, "/properties/auth/properties/github_app", &GITHUB_APP);
    add_fields(&mut upstream, "/properties/jwt", &JWT);

    let named = |name: &str| json!({ "type": "object", "additionalProperties": reference(name) });
    let mut top = properties(process_keys::KEYS);
    top.insert("defaults".into(), described(table(defaults), "Policy keys for every upstream."));
    top.insert(
        "tiers".into(),
        described(named("policy"), "Named sets of policy keys, which `tier` applies."),
    );
    top.insert("upstreams".into(), described(named("upstream"), "The APIs to proxy, each under a name."));
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Staleway configuration",
        "type": "object",
        "additionalProperties": false,
        "properties": top,
        "definitions": {
            "policy": table(policy),
            "upstream": upstream,
            "route": table(route),
            "collection": table(properties(collection_keys::KEYS)),
        },
    })
}

fn table(properties: Map<String, Value>) -> Value {
    json!({ "type": "object", "additionalProperties": false, "properties": properties })
}

/// Gives the table at `pointer` these keys, and no others.
fn add_fields(schema: &mut Value, pointer: &str, fields: &[Field]) {
    let mut properties = Map::new();
    for &(name, kind, description) in fields {
        properties.insert(name.into(), described(of_kind(kind), description));
    }
    if let Some(Value::Object(keywords)) = schema.pointer_mut(pointer) {
        keywords.insert("additionalProperties".into(), Value::Bool(false));
        keywords.insert("properties".into(), Value::Object(properties));
    }
}

fn described(schema: Value, description: &str) -> Value {
    with(schema, "description", description.into())
}

fn with(mut schema: Value, keyword: &str, value: Value) -> Value {
    if let Value::Object(keywords) = &mut schema {
        keywords.insert(keyword.into(), value);
    }
    schema
}

fn properties<T>(keys: &[Key<T>]) -> Map<String, Value> {
    let mut properties = Map::new();
    for key in keys {
        let mut schema = described(of_kind(key.kind), key.description);
        if let Some(default) = key.default {
            schema = with(schema, "default", typed(key.kind, default));
        }
        insert(&mut properties, key.name, schema);
    }
    properties
}

/// A dotted name, such as `store.disk.path`, stands for nested tables.
fn insert(properties: &mut Map<String, Value>, name: &str, schema: Value) {
    let Some((outer, inner)) = name.split_once('.') else {
        properties.insert(name.into(), schema);
        return;
    };
    let new_table = || described(table(Map::new()), &format!("The `{outer}` settings."));
    if let Some(Value::Object(nested)) =
        properties.entry(outer).or_insert_with(new_table).get_mut("properties")
    {
        insert(nested, inner, schema);
    }
}

/// The reader also takes booleans and numbers in quotes, so the patterns allow that.
fn of_kind(kind: Kind) -> Value {
    let or_text = |name: &str, pattern: &str| json!({ "type": [name, "string"], "pattern": format!("^({pattern})$|{VARIABLE}") });
    match kind {
        Kind::Boolean => or_text("boolean", "true|false|yes|no|on|off|1|0"),
        Kind::BooleanOrText => json!({ "type": ["boolean", "string"] }),
        Kind::Integer => or_text("integer", "[0-9]+"),
        Kind::Fraction => with(with(or_text("number", "[0-9.]+"), "minimum", 0.into()), "maximum", 1.into()),
        Kind::Duration | Kind::Size => json!({ "type": ["string", "number"], "minimum": 0 }),
        Kind::Text | Kind::Secret => json!({ "type": ["string", "integer"] }),
        Kind::Choice(words) => {
            json!({ "anyOf": [{ "enum": words }, { "type": "string", "pattern": VARIABLE }] })
        }
        Kind::List => json!({ "type": ["array", "string", "integer", "object"] }),
        Kind::Table => json!({ "type": "object" }),
        Kind::Tables => json!({ "type": ["array", "object"] }),
        Kind::OrOff(inner) => json!({ "anyOf": [of_kind(*inner), { "enum": ["off", false] }] }),
    }
}

/// A default as a user would write it in TOML.
fn typed(kind: Kind, default: &str) -> Value {
    match kind {
        Kind::Boolean | Kind::Integer | Kind::Fraction => default.parse().unwrap_or_else(|_| default.into()),
        Kind::OrOff(inner) => typed(*inner, default),
        _ => default.into(),
    }
}
