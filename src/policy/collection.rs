//! A [`Collection`] is a list that writes update in place. [`Pages`] says how a list is paginated.

use super::{ANY_PREFIX, ErrorWhen, Pointer, Source, Template};
use crate::http::name_set::NameSet;

/// A cached list, and the writes that change it.
#[derive(Clone, Debug, Default)]
pub struct Collection {
    pub path: Template,
    pub item: Option<Template>,
    pub upsert_on: Vec<Template>,
    pub remove_on: Vec<Template>,
    pub fallback_on: Vec<Template>,
    pub items: Pointer,
    pub id: Pointer,
    pub written: Pointer,
    pub merge: bool,
    pub patch_query: NameSet,
    /// Conditions on the written item.
    pub fallback_when: Vec<ErrorWhen>,
    pub falls_back_to_stale: bool,
    /// `None` for a preset's.
    pub source: Option<Source>,
}

impl Collection {
    /// The name in a write's path that stands for the item's id: the last that the list's own path lacks.
    pub fn id_name<'a>(&self, write: &'a Template) -> Option<&'a str> {
        write.names().filter(|name| *name != ANY_PREFIX && self.path.names().all(|it| it != *name)).last()
    }
}

#[derive(Clone, Debug)]
pub struct Pages {
    pub param: String,
    /// Without it, `Link` gives the next page.
    pub next: Option<Pointer>,
    /// The most pages that one refresh fetches.
    pub limit: usize,
    pub size: Option<PageSize>,
}

/// How many items a full page holds.
#[derive(Clone, Debug)]
pub struct PageSize {
    /// The query parameter by which a client chooses it.
    pub param: String,
    pub default: usize,
    pub max: usize,
}

impl Pages {
    /// Where a JSON body has the cursor: `param` is a top-level member, or a JSON pointer.
    pub fn pointer(&self) -> Pointer {
        if self.param.starts_with('/') {
            Pointer::unescape(&self.param)
        } else {
            Pointer(vec![self.param.clone()])
        }
    }
}
