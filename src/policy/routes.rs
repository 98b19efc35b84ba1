//! [`Routes`] finds the first route that matches a path, at a cost that does not grow with their number.
//!
//! The globs are kept in a tree by their segments. A path is tested only against the routes that it meets on its way
//! down that tree.

use std::ops::Deref;

use foldhash::HashMap;

use super::Route;

#[derive(Default)]
pub struct Routes {
    list: Vec<Route>,
    root: SegmentNode,
}

#[derive(Default)]
struct SegmentNode {
    /// The positions of the routes that may match any path that leads here, in ascending order.
    candidates: Vec<usize>,
    literal: HashMap<Box<str>, SegmentNode>,
    /// For segments with a pattern in them, and for empty ones, which are slow to compare (see `paths::strip_prefix`).
    any: Option<Box<SegmentNode>>,
}

impl From<Vec<Route>> for Routes {
    fn from(list: Vec<Route>) -> Self {
        let mut root = SegmentNode::default();
        for (position, route) in list.iter().enumerate() {
            for glob in route.paths.globs() {
                root.insert(glob, position);
            }
        }
        Self { list, root }
    }
}

impl Deref for Routes {
    type Target = [Route];

    fn deref(&self) -> &[Route] {
        &self.list
    }
}

impl Routes {
    pub fn first_match(&self, path: &str) -> Option<&Route> {
        if self.list.is_empty() {
            return None;
        }
        let matches =
            |position: usize| self.list.get(position).is_some_and(|route| route.paths.contains(path));
        let mut first = self.list.len();
        self.root.search(path.split('/'), &matches, &mut first);
        self.list.get(first)
    }
}

impl SegmentNode {
    fn insert(&mut self, glob: &str, position: usize) {
        let mut node = self;
        for segment in glob.split('/').take_while(|segment| stays_in_one_segment(segment)) {
            node = if segment.is_empty() || segment.contains(['*', '?', '{']) {
                node.any.get_or_insert_default()
            } else {
                node.literal.entry(segment.into()).or_default()
            };
        }
        node.candidates.push(position);
    }

    /// Lowers `first` to the position of any earlier route here or below that `matches`.
    fn search(
        &self,
        mut segments: std::str::Split<'_, char>,
        matches: &impl Fn(usize) -> bool,
        first: &mut usize,
    ) {
        let mut earlier = self.candidates.iter().copied().take_while(|position| position < first);
        if let Some(position) = earlier.find(|position| matches(*position)) {
            *first = position;
        }
        let Some(segment) = segments.next() else { return };
        for child in [self.literal.get(segment), self.any.as_deref()].into_iter().flatten() {
            child.search(segments.clone(), matches, first);
        }
    }
}

/// False where this part of a glob may match a slash, or has been cut off inside a pattern.
fn stays_in_one_segment(segment: &str) -> bool {
    !segment.contains("**")
        && !segment.contains(['[', '\\'])
        && segment.matches('{').count() == segment.matches('}').count()
}
