//! `collections` and `pages`.

use http::Method;

use super::keys::{Key, KeyReader, Kind, names, set};
use crate::config::error::{ConfigError, Result, nearest_few};
use crate::config::nearest;
use crate::config::source::node::Node;
use crate::http::name_set::NameSet;
use crate::policy::{ANY_PREFIX, Collection, PageSize, Pages, Source, Template, Upstream};

pub const KEYS: &[Key<Collection>] = &[
    CollectionKey::new("path", Kind::Text, "The path of the list, below the mount.", |collection, node| {
        set(&mut collection.path, node.template()?)
    }),
    CollectionKey::new(
        "item",
        Kind::Text,
        "The path of one item in a REST API, such as `/users/{id}`.",
        |collection, node| set(&mut collection.item, Some(node.template()?)),
    ),
    CollectionKey::new(
        "upsert_on",
        Kind::List,
        "The paths of writes that add or replace an item.",
        |collection, node| set(&mut collection.upsert_on, templates(node)?),
    ),
    CollectionKey::new(
        "remove_on",
        Kind::List,
        "The paths of writes that remove an item.",
        |collection, node| set(&mut collection.remove_on, templates(node)?),
    ),
    CollectionKey::new(
        "fallback_on",
        Kind::List,
        "The paths of writes that change the list in some other way.",
        |collection, node| set(&mut collection.fallback_on, templates(node)?),
    ),
    CollectionKey::new(
        "items",
        Kind::Text,
        "A JSON pointer to the array of items, or to the object that is keyed by id.",
        |collection, node| set(&mut collection.items, node.pointer()?),
    ),
    CollectionKey::new("id", Kind::Text, "A JSON pointer to an item's id.", |collection, node| {
        set(&mut collection.id, node.pointer()?)
    })
    .with_default("/id"),
    CollectionKey::new(
        "written",
        Kind::Text,
        "A JSON pointer to the item in a write's response.",
        |collection, node| set(&mut collection.written, node.pointer()?),
    ),
    CollectionKey::new(
        "merge",
        Kind::Boolean,
        "Whether an item keeps the fields that a write's response leaves out.",
        |collection, node| set(&mut collection.merge, node.boolean()?),
    )
    .with_default("false"),
    CollectionKey::new(
        "patch_query",
        Kind::List,
        "Query and form parameters that neither filter nor sort the list, each as `name` or `name=value`.",
        |collection, node| {
            let names = NameSet::new(node.pair_globs()?.iter().map(String::as_str));
            set(&mut collection.patch_query, names.map_err(|error| node.error(error.kind()))?)
        },
    ),
    CollectionKey::new(
        "fallback_when",
        Kind::Tables,
        "Conditions on the written item under which the list is not patched.",
        |collection, node| set(&mut collection.fallback_when, node.conditions()?),
    ),
    CollectionKey::new(
        "fallback",
        Kind::Choice(&["invalidate", "stale"]),
        "What happens to a cached list that cannot be patched.",
        |collection, node| {
            set(&mut collection.falls_back_to_stale, node.choice(&[("invalidate", false), ("stale", true)])?)
        },
    )
    .with_default("invalidate"),
];

type CollectionKey = Key<Collection>;

fn templates(node: &Node) -> Result<Vec<Template>> {
    node.items().iter().map(Node::template).collect()
}

impl Node {
    /// A collection of `self` takes the place of one in `earlier`, a preset's, that has its path.
    pub fn collections(&self, earlier: &[Collection]) -> Result<Vec<Collection>> {
        let own: Vec<Collection> = self.items().iter().map(Self::collection).collect::<Result<_>>()?;
        let is_replaced = |old: &Collection| own.iter().any(|new| new.path.is_like(&old.path));
        let kept: Vec<_> =
            earlier.iter().filter(|old| !own.is_empty() && !is_replaced(old)).cloned().collect();
        Ok([own, kept].concat())
    }

    pub fn shown_collections(&self) -> String {
        self.items().iter().filter_map(|it| it.get("path")).map(Self::shown).collect::<Vec<_>>().join(", ")
    }

    fn collection(&self) -> Result<Collection> {
        let mut reader = KeyReader::with_defaults(KEYS, Collection::default())?;
        for node in self.table()? {
            if !reader.read(node)? {
                let hint = match nearest(&node.key, names(KEYS)) {
                    Some(name) => format!("did you mean `{name}`?"),
                    None => format!(
                        "the nearest keys here are {}",
                        nearest_few(&node.key, names(KEYS)).join(", ")
                    ),
                };
                let cause = format!("unknown key `{}` in a collection; {hint}", node.key.escape_debug());
                return Err(ConfigError::at(&node.source, cause));
            }
        }
        let is_from_preset = matches!(self.source, Source::Preset { .. });
        let source = if is_from_preset { None } else { Some(self.source.clone()) };
        let collection = Collection { source, ..reader.target };
        if collection.upsert_on.iter().any(|put| collection.remove_on.iter().any(|it| it.is_like(put))) {
            return Err(self.error(
                "a path is in both `upsert_on` and `remove_on`; for a path whose method decides, use `item`",
            ));
        }
        let writes = [&collection.upsert_on, &collection.remove_on, &collection.fallback_on];
        let lacks_id = collection.item.as_ref().is_some_and(|item| collection.id_name(item).is_none());
        match (self.get("path"), self.get("item")) {
            (None, _) => Err(self.error("this collection has no `path`")),
            (_, Some(item)) if lacks_id => {
                Err(item.invalid("needs {id} where the item's id stands, as in /users/{id}"))
            }
            (_, None) if writes.iter().all(|paths| paths.is_empty()) => {
                Err(self.error("this collection names no write: give `item`, or `upsert_on` and `remove_on`"))
            }
            _ => Ok(collection),
        }
    }

    pub fn pages(&self) -> Result<Pages> {
        let malformed = || self.error("expected { param = \"cursor\", next = \"/next_cursor\" }, or `off`");
        self.table().map_err(|_| malformed())?;
        let [Some(param), next, limit, size] = self.fields(["param", "next", "limit", "size"])? else {
            return Err(malformed());
        };
        if param.text()?.is_empty() || param.text()?.contains(['=', '&', '?', ' ']) {
            return Err(param.invalid("is not the name of a parameter"));
        }
        if param.text()?.starts_with('/') {
            param.pointer()?;
        }
        let limit = limit.map_or(Ok(1000), |limit| limit.count(1, 10_000))?;
        let size = size.map(Self::page_size).transpose()?;
        Ok(Pages { param: param.text()?.into(), next: next.map(Self::pointer).transpose()?, limit, size })
    }

    fn page_size(&self) -> Result<PageSize> {
        let malformed = || self.error("expected { param = \"per_page\", default = 30, max = 100 }");
        self.table().map_err(|_| malformed())?;
        let [Some(param), Some(default), max] = self.fields(["param", "default", "max"])? else {
            return Err(malformed());
        };
        let default = default.count(1, 1_000_000)?;
        let max = max.map_or(Ok(usize::MAX), |max| max.count(default, 1_000_000))?;
        Ok(PageSize { param: param.text()?.into(), default, max })
    }
}

impl Collection {
    /// Why this collection has no effect. A flag may be the cause, so it is a warning and not an error.
    pub(in crate::config) fn warning(&self, upstream: &Upstream) -> Option<String> {
        let policy = |path: &Template| upstream.policy_for(&path.example());
        let list = policy(&self.path);
        let mut writes = self.upsert_on.iter().chain(&self.remove_on);
        let unbound = self
            .item
            .iter()
            .chain(writes.clone())
            .find_map(|write| self.path.names().find(|name| write.names().all(|own| own != *name)));
        let is_read = |path: &Template| !policy(path).writes && policy(path).methods.contains(&Method::POST);
        let cause = match unbound {
            _ if list.writes => "is never cached: its `path` is a write".into(),
            _ if !list.cache => "is never cached: its `path` has `cache = false`".into(),
            Some(ANY_PREFIX) => "is never patched by a write whose path lacks the leading /**".into(),
            Some(name) => format!(
                "is never patched by a write whose path lacks {{{name}}}; name such writes in `fallback_on`"
            ),
            None if writes.any(is_read) || (self.item.is_some() && is_read(&self.path)) => {
                "does not see a POST that `methods` makes a read".to_owned()
            }
            None => return None,
        };
        Some(format!("{}: this collection {cause}", self.source.as_ref()?))
    }
}
