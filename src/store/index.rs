//! Finds entries by URL and by tag, at a cost that follows the number found.
//!
//! Memory and the disk each keep an [`Index`] of their [`Indexed`] items. A search goes on from a [`Position`], so a
//! long listing can work in batches, and so does a [`PurgeSearch`].
//!
//! No order of URLs puts the matches of `/users/*/orders` together. So the first purge by such a glob looks through
//! all of `/users`, and leaves a [`GlobView`]: the set of matching items that are added from then on. Later purges by
//! that glob read only the view.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use foldhash::quality::RandomState;

use crate::model::{Entry, EntryId, IndexRange, Purge, PurgeTarget};

/// Each view costs every new item a match. A glob that gets none is searched for by its prefix each time.
const MAX_VIEWS: usize = 256;
/// A purge gives its thread and the index back to requests after this many items.
const PURGE_BATCH: usize = 256;
/// The term under which every item is filed.
const ANY: u64 = 0;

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
    by_url: BTreeSet<Filed<T, ()>>,
    /// By the hash of each tag. One set for all tags costs far less than a set for each.
    by_tag: BTreeSet<Filed<T, u64>>,
    views: Vec<GlobView<T>>,
    hasher: RandomState,
}

/// The items that a purge by glob covers.
struct GlobView<T> {
    purge: Purge,
    items: BTreeSet<Filed<T, ()>>,
    /// Tells it from the view of an index that has been replaced.
    id: u64,
    /// The items from before the view have been removed, so it lacks none.
    is_complete: bool,
}

/// A purge's way through an index. The caller removes what each batch holds before it asks for the next.
pub struct PurgeSearch<T> {
    /// The ranges that are left, or `None` to read the view.
    ranges: Option<Vec<IndexRange>>,
    view: Option<u64>,
    last: Option<Arc<T>>,
    is_done: bool,
}

impl<T> Default for Index<T> {
    fn default() -> Self {
        Self {
            by_url: BTreeSet::new(),
            by_tag: BTreeSet::new(),
            views: Vec::new(),
            hasher: RandomState::default(),
        }
    }
}

impl<T: Indexed + 'static> Index<T> {
    pub fn add(&mut self, item: &Arc<T>) {
        if let Some(old) = self.by_url.replace(Filed((), Arc::clone(item))) {
            self.remove_from_tags_and_views(&old.1);
        }
        for tag in item.tags() {
            self.by_tag.insert(Filed(self.hasher.hash_one(tag), Arc::clone(item)));
        }
        self.add_to_views(item);
    }

    /// For an item that a purge has covered and spared, which the next purge must find.
    pub fn keep(&mut self, item: &Arc<T>) {
        if self.get(item.position()).is_some_and(|indexed| std::ptr::eq(indexed, &**item)) {
            self.add_to_views(item);
        }
    }

    fn add_to_views(&mut self, item: &Arc<T>) {
        for view in self.views.iter_mut().filter(|view| view.purge.covers(&**item)) {
            view.items.insert(Filed((), Arc::clone(item)));
        }
    }

    /// Removes this very item, and not another that has taken its place.
    pub fn remove(&mut self, item: &T) {
        match self.by_url.take(&(ANY, item.position()) as &dyn Placed) {
            Some(other) if !std::ptr::eq(&*other.1, item) => drop(self.by_url.insert(other)),
            _ => self.remove_from_tags_and_views(item),
        }
    }

    fn remove_from_tags_and_views(&mut self, item: &T) {
        let position = item.position();
        for tag in item.tags() {
            self.by_tag.remove(&(self.hasher.hash_one(tag), position) as &dyn Placed);
        }
        for view in &mut self.views {
            view.items.remove(&(ANY, position) as &dyn Placed);
        }
    }

    pub fn get(&self, position: Position<'_>) -> Option<&T> {
        self.by_url.get(&(ANY, position) as &dyn Placed).map(|filed| &*filed.1)
    }

    /// Up to `limit` items of `range`, in order of URL, from just past `after`.
    pub fn find(&self, range: &IndexRange, after: Option<Position<'_>>, limit: usize) -> Vec<Arc<T>> {
        match range {
            IndexRange::Url(url) => {
                let items = following(&self.by_url, ANY, url, after);
                items.take_while(|item| item.url() == &**url).take(limit).cloned().collect()
            }
            IndexRange::Prefix(prefix) => {
                let items = following(&self.by_url, ANY, prefix, after);
                items.take_while(|item| item.url().starts_with(&**prefix)).take(limit).cloned().collect()
            }
            IndexRange::Tag(tag) => {
                let items = following(&self.by_tag, self.hasher.hash_one(&**tag), "", after);
                items.filter(|item| item.tags().any(|own| own == &**tag)).take(limit).cloned().collect()
            }
        }
    }

    pub fn begin_search(&mut self, purge: &Purge) -> PurgeSearch<T> {
        let mut view = self.views.iter().find(|view| view.purge == *purge);
        if view.is_none() && purge.is_sparse() && self.views.len() < MAX_VIEWS {
            let id = fastrand::u64(..);
            self.views.push(GlobView {
                purge: purge.clone(),
                items: BTreeSet::new(),
                id,
                is_complete: false,
            });
            view = self.views.last();
        }
        let is_complete = view.is_some_and(|view| view.is_complete);
        let ranges = (!is_complete).then(|| purge.scope.index_ranges());
        PurgeSearch { ranges, view: view.map(|view| view.id), last: None, is_done: false }
    }

    /// The next items that the purge may cover, or `None` at the end.
    pub fn next_batch(&mut self, search: &mut PurgeSearch<T>) -> Option<Vec<Arc<T>>> {
        let view_at = self.views.iter().position(|view| Some(view.id) == search.view);
        if search.is_done {
            self.views.get_mut(view_at?)?.is_complete = true;
            return None;
        }
        let after = search.last.as_deref().map(Indexed::position);
        let batch = match &search.ranges {
            Some(ranges) => self.find(ranges.last()?, after, PURGE_BATCH),
            None => following(&self.views.get(view_at?)?.items, ANY, "", after)
                .take(PURGE_BATCH)
                .cloned()
                .collect(),
        };
        search.last = batch.get(PURGE_BATCH - 1).cloned();
        if search.last.is_none() {
            if let Some(ranges) = &mut search.ranges {
                ranges.pop();
            }
            search.is_done = search.ranges.as_ref().is_none_or(Vec::is_empty);
        }
        Some(batch)
    }
}

impl<T> PurgeSearch<T> {
    /// Lets other tasks run, if the last batch was a full one.
    pub async fn pause(&self) {
        if self.last.is_some() {
            tokio::task::yield_now().await;
        }
    }
}

/// The items under `term`, from the URL `first` or from just past `after`, whichever is later.
fn following<'a, T: Indexed + 'static, K: Term>(
    set: &'a BTreeSet<Filed<T, K>>,
    term: u64,
    first: &str,
    after: Option<Position<'_>>,
) -> impl Iterator<Item = &'a Arc<T>> + use<'a, T, K> {
    let opening = (term, (first, EntryId::default()));
    let after = after.map(|after| (term, after));
    let start = match &after {
        Some(after) if *after >= opening => Excluded(after as &dyn Placed),
        _ => Included(&opening as &dyn Placed),
    };
    let filed = set.range::<dyn Placed, _>((start, Unbounded));
    filed.take_while(move |filed| filed.term() == term).map(|filed| &filed.1)
}

/// An item under a term, ordered by that and then by the item's own URL and id. Without a term it is one pointer.
struct Filed<T, K>(K, Arc<T>);

trait Term: Copy + 'static {
    fn number(self) -> u64;
}

impl Term for () {
    fn number(self) -> u64 {
        ANY
    }
}

impl Term for u64 {
    fn number(self) -> u64 {
        self
    }
}

/// Lets a set of items be searched by a position that no item has.
trait Placed {
    fn term(&self) -> u64;
    fn url(&self) -> &str;
    fn id(&self) -> EntryId;
}

impl<T: Indexed, K: Term> Placed for Filed<T, K> {
    fn term(&self) -> u64 {
        self.0.number()
    }

    fn url(&self) -> &str {
        self.1.url()
    }

    fn id(&self) -> EntryId {
        self.1.id()
    }
}

impl Placed for (u64, Position<'_>) {
    fn term(&self) -> u64 {
        self.0
    }

    fn url(&self) -> &str {
        self.1.0
    }

    fn id(&self) -> EntryId {
        self.1.1
    }
}

impl<'a, T: Indexed + 'a, K: Term> Borrow<dyn Placed + 'a> for Filed<T, K> {
    fn borrow(&self) -> &(dyn Placed + 'a) {
        self
    }
}

macro_rules! order_by_position {
    ([$($generics:tt)*] $type:ty) => {
        impl<$($generics)*> Ord for $type {
            fn cmp(&self, other: &Self) -> Ordering {
                self.term()
                    .cmp(&other.term())
                    .then_with(|| self.url().cmp(other.url()))
                    .then_with(|| self.id().cmp(&other.id()))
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

order_by_position!([T: Indexed, K: Term] Filed<T, K>);
order_by_position!([] dyn Placed + '_);
