//! Purges that wait for the files that the scan has not reached.

use std::collections::HashMap;

use super::index::DiskItem;
use crate::model::{Purge, PurgeTarget, Scope};

/// Past this weight, they become one purge of everything that the scan has not reached.
const MAX_WEIGHT: usize = 16 << 20;

/// Almost all are of one URL, and a busy proxy raises thousands while a large directory is scanned.
#[derive(Default)]
pub struct PendingPurges {
    by_text: HashMap<Box<str>, Vec<Purge>>,
    others: Vec<Purge>,
    weight: usize,
}

impl PendingPurges {
    pub fn add(&mut self, purge: &Purge) {
        if self.weight > MAX_WEIGHT {
            *self = Self { others: vec![Purge::everything()], ..Self::default() };
        }
        let list = match &purge.scope {
            Scope::Url(text) | Scope::Tag(text) => self.by_text.entry(text.clone()).or_default(),
            _ => &mut self.others,
        };
        if !list.iter().any(|earlier| earlier.includes(purge)) {
            list.reserve_exact(1);
            list.push(purge.clone());
            self.weight += purge.weight();
        }
    }

    pub fn covering<'a>(&'a self, item: &'a DiskItem) -> impl Iterator<Item = &'a Purge> {
        let named = std::iter::once(item.url()).chain(item.tags()).filter_map(|text| self.by_text.get(text));
        named.flatten().chain(&self.others).filter(|purge| purge.covers(item))
    }
}
