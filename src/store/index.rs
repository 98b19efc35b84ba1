//! Finds entries by URL and by tag, at a cost that follows the number found.
//!
//! Memory and the disk each keep an [`Index`] of their [`Indexed`] items. A search goes on from a [`Position`], so a
//! long purge or listing can work in batches.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use crate::model::{Entry, EntryId, IndexRange, PurgeTarget};

/// Where an entry stands in an index, or where a search goes on.
pub type Position<'a> = (&'a str, EntryId);

pub trait Indexed: PurgeTarget {
    fn id(&self) -> EntryId;

    fn position(&self) -> Position<'_> {
        (self.url(), self.id())
    }
}

impl Indexed for Entry {
    fn id(&self) -> EntryId {
        Self::id(self)
    }
}

pub struct Index<T> {
    by_url: BTreeSet<ByUrl<T>>,
    by_tag: BTreeMap<Box<str>, BTreeSet<ByUrl<T>>>,
}

impl<T> Default for Index<T> {
    fn default() -> Self {
        Self { by_url: BTreeSet::new(), by_tag: BTreeMap::new() }
    }
}

impl<T: Indexed + 'static> Index<T> {
    pub fn add(&mut self, item: &Arc<T>) {
        if let Some(ByUrl(old)) = self.by_url.replace(ByUrl(Arc::clone(item))) {
            self.untag(&old);
        }
        for tag in item.tags() {
            self.by_tag.entry(tag.into()).or_default().insert(ByUrl(Arc::clone(item)));
        }
    }

    /// Removes this very item. An eviction can come late, after another has taken its place.
    pub fn remove(&mut self, item: &T) {
        match self.by_url.take(&item.position() as &dyn Placed) {
            Some(other) if !std::ptr::eq(&*other.0, item) => drop(self.by_url.insert(other)),
            _ => self.untag(item),
        }
    }

    fn untag(&mut self, item: &T) {
        let position: &dyn Placed = &item.position();
        for tag in item.tags() {
            if self.by_tag.get_mut(tag).is_some_and(|tagged| tagged.remove(position) && tagged.is_empty()) {
                self.by_tag.remove(tag);
            }
        }
    }

    pub fn get(&self, position: Position<'_>) -> Option<&T> {
        self.by_url.get(&position as &dyn Placed).map(|ByUrl(item)| &**item)
    }

    /// Up to `limit` items of `range`, in order of URL, from just past `after`.
    pub fn find(&self, range: &IndexRange, after: Option<Position<'_>>, limit: usize) -> Vec<Arc<T>> {
        let (set, first) = match range {
            IndexRange::Url(url) | IndexRange::Prefix(url) => (Some(&self.by_url), &**url),
            IndexRange::Tag(tag) => (self.by_tag.get(tag), ""),
        };
        let opening = (first, EntryId::default());
        let start = match &after {
            Some(after) if *after >= opening => Excluded(after as &dyn Placed),
            _ => Included(&opening as &dyn Placed),
        };
        let following = set.into_iter().flat_map(|set| set.range::<dyn Placed, _>((start, Unbounded)));
        let is_inside = |url: &str| {
            if matches!(range, IndexRange::Url(_)) { url == first } else { url.starts_with(first) }
        };
        following
            .take_while(|ByUrl(item)| is_inside(item.url()))
            .take(limit)
            .map(|ByUrl(item)| Arc::clone(item))
            .collect()
    }
}

/// Ordered by the item's own URL and id: a set of these costs one pointer an item.
struct ByUrl<T>(Arc<T>);

/// Lets a set of items be searched by a position that no item has.
trait Placed {
    fn url(&self) -> &str;
    fn id(&self) -> EntryId;
}

impl<T: Indexed> Placed for ByUrl<T> {
    fn url(&self) -> &str {
        self.0.url()
    }

    fn id(&self) -> EntryId {
        self.0.id()
    }
}

impl Placed for Position<'_> {
    fn url(&self) -> &str {
        self.0
    }

    fn id(&self) -> EntryId {
        self.1
    }
}

impl<'a, T: Indexed + 'a> Borrow<dyn Placed + 'a> for ByUrl<T> {
    fn borrow(&self) -> &(dyn Placed + 'a) {
        self
    }
}

macro_rules! order_by_position {
    ([$($generics:tt)*] $type:ty) => {
        impl<$($generics)*> Ord for $type {
            fn cmp(&self, other: &Self) -> Ordering {
                self.url().cmp(other.url()).then_with(|| self.id().cmp(&other.id()))
            }
        }

        impl<$($generics)*> PartialOrd for $type {
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }

        impl<$($generics)*> PartialEq for $type {
            fn eq(&self, other: &Self) -> bool {
                self.cmp(other).is_eq()
            }
        }

        impl<$($generics)*> Eq for $type {}
    };
}

order_by_position!([T: Indexed] ByUrl<T>);
order_by_position!([] dyn Placed + '_);
