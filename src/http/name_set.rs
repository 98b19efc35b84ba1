//! Lists of globs, compiled for the request path.

use foldhash::HashSet;
use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

/// Globs over the names of headers, cookies or parameters. Case counts: give header names in lower case.
#[derive(Clone, Debug, Default)]
pub struct NameSet {
    exact: HashSet<Box<str>>,
    prefixes: Vec<Box<str>>,
    /// A bit for the first byte of each name and prefix, which rules out most other names at once.
    first_bytes: u64,
    /// Almost every real pattern is a name or a prefix, and those are far cheaper than a glob.
    others: Option<GlobSet>,
}

impl NameSet {
    pub fn new<'a>(globs: impl IntoIterator<Item = &'a str>) -> Result<Self, globset::Error> {
        let mut names = Self::default();
        let mut others = GlobSetBuilder::new();
        for glob in globs {
            names.first_bytes |= if glob == "*" { u64::MAX } else { first_byte_bit(glob) };
            if is_literal(glob) {
                names.exact.insert(glob.into());
            } else if let Some(prefix) = glob.strip_suffix('*')
                && is_literal(prefix)
            {
                names.prefixes.push(prefix.into());
            } else {
                others.add(GlobBuilder::new(glob).build()?);
            }
        }
        names.others = Some(others.build()?).filter(|set| !set.is_empty());
        Ok(names)
    }

    /// Whether `name` itself is in the list, and not only a glob that matches it.
    pub fn names_exactly(&self, name: &str) -> bool {
        self.exact.contains(name)
    }

    pub fn contains(&self, name: &str) -> bool {
        let is_listed = self.first_bytes & first_byte_bit(name) != 0
            && (self.exact.contains(name) || self.prefixes.iter().any(|prefix| name.starts_with(&**prefix)));
        is_listed || self.others.as_ref().is_some_and(|set| set.is_match(name))
    }
}

fn first_byte_bit(name: &str) -> u64 {
    1 << (name.bytes().next().unwrap_or_default() % 64)
}

fn is_literal(glob: &str) -> bool {
    !glob.contains(['*', '?', '[', '{', '\\'])
}
