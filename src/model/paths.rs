//! [`Paths`] is a compiled set of path globs.

use std::sync::Arc;

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

/// Globs over paths: `*` stays within a segment, `**` crosses them, and `/a/**` also covers `/a`.
#[derive(Clone, Debug, Default)]
pub struct Paths {
    set: Arc<GlobSet>,
    globs: Arc<[Box<str>]>,
}

impl Paths {
    pub fn new<'a>(globs: impl IntoIterator<Item = &'a str>) -> Result<Self, globset::Error> {
        let globs: Arc<[Box<str>]> = globs.into_iter().map(Box::from).collect();
        let mut set = GlobSetBuilder::new();
        for glob in globs.iter() {
            for glob in std::iter::once(&**glob).chain(glob.strip_suffix("/**")) {
                set.add(GlobBuilder::new(glob).literal_separator(true).build()?);
            }
        }
        Ok(Self { set: Arc::new(set.build()?), globs })
    }

    pub fn globs(&self) -> &[Box<str>] {
        &self.globs
    }

    pub fn contains(&self, path: &str) -> bool {
        self.set.is_match(path)
    }

    /// For each glob, where the paths that it matches lie.
    pub fn extents(&self) -> impl Iterator<Item = GlobExtent<'_>> {
        self.globs.iter().map(|glob| match glob.find(['*', '?', '[', '{', '\\']) {
            None => GlobExtent::Path(glob),
            Some(at) => match glob.split_at(at) {
                (literal, "**") if literal.ends_with('/') => GlobExtent::Tree(literal.split_at(at - 1).0),
                (literal, _) => GlobExtent::Within(literal.trim_end_matches('/')),
            },
        })
    }
}

/// The paths that one glob matches.
pub enum GlobExtent<'a> {
    Path(&'a str),
    /// This path, and all below it.
    Tree(&'a str),
    /// Some of those that start like this.
    Within(&'a str),
}

impl PartialEq for Paths {
    fn eq(&self, other: &Self) -> bool {
        self.globs == other.globs
    }
}

impl Eq for Paths {}
