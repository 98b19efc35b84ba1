//! A [`Purge`] applies to each [`PurgeTarget`] within its [`Scope`].

use arcstr::ArcStr;

use super::{GlobExtent, Labels, Paths, SoftPurge};

/// Which entries to remove or mark stale, for every caller and variant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Purge {
    /// `None` is every upstream.
    pub upstream: Option<ArcStr>,
    pub scope: Scope,
    /// With a mark the entries stay, and are stale. Without, they are removed.
    pub soft_purge: Option<SoftPurge>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    Url(Box<str>),
    Prefix(Box<str>),
    Tag(Box<str>),
    /// Paths below a mount, with any query.
    Paths {
        mount: Box<str>,
        paths: Paths,
    },
}

/// A stretch of an index that holds every entry of a scope, and perhaps others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum IndexRange {
    Url(Box<str>),
    Prefix(Box<str>),
    Tag(Box<str>),
}

/// What purges know an entry by, in whichever tier it is.
pub trait PurgeTarget {
    fn upstream(&self) -> &str;
    fn url(&self) -> &str;
    fn tags(&self) -> impl Iterator<Item = &str>;
}

/// What writes and purges call an entry, whoever its caller.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ResourceId {
    pub upstream: ArcStr,
    /// The client's path and query, normalised.
    pub url: Box<str>,
}

/// An entry that is yet to be, with the tags that are known so far.
impl PurgeTarget for (&ResourceId, &[Box<str>]) {
    fn upstream(&self) -> &str {
        &self.0.upstream
    }

    fn url(&self) -> &str {
        &self.0.url
    }

    fn tags(&self) -> impl Iterator<Item = &str> {
        self.1.iter().map(|tag| &**tag)
    }
}

impl Purge {
    pub fn everything() -> Self {
        Self { upstream: None, scope: Scope::everything(), soft_purge: None }
    }

    /// Whether `later` would change nothing more in entries that were stored before this one.
    pub fn includes(&self, later: &Self) -> bool {
        let is_as_strong =
            self.soft_purge.is_none_or(|own| later.soft_purge.is_some_and(|later| own.and(later) == own));
        self.upstream == later.upstream && self.scope == later.scope && is_as_strong
    }

    /// Whether it removes entries by a wildcard, so that its index ranges may hold many that it does not cover.
    pub fn is_sparse(&self) -> bool {
        let Scope::Paths { paths, .. } = &self.scope else { return false };
        self.soft_purge.is_none() && paths.extents().any(|extent| matches!(extent, GlobExtent::Within(_)))
    }

    /// Roughly the memory that it takes in a collection.
    pub fn weight(&self) -> usize {
        let (Scope::Url(text) | Scope::Prefix(text) | Scope::Tag(text) | Scope::Paths { mount: text, .. }) =
            &self.scope;
        2 * size_of::<Self>() + text.len()
    }

    pub fn covers(&self, entry: &impl PurgeTarget) -> bool {
        let in_scope = match &self.scope {
            Scope::Url(url) => **url == *entry.url(),
            Scope::Prefix(prefix) => entry.url().starts_with(&**prefix),
            Scope::Tag(tag) => entry.tags().any(|own| own == &**tag),
            Scope::Paths { mount, paths } => {
                let below = entry.url().split('?').next().and_then(|path| path.strip_prefix(&**mount));
                below.is_some_and(|path| paths.contains(if path.is_empty() { "/" } else { path }))
            }
        };
        in_scope
            && !self.spares(entry)
            && self.upstream.as_deref().is_none_or(|upstream| upstream == entry.upstream())
    }

    /// A write under `staleway dev` marks a whole upstream, but not the reads that were sent with a body. Those are
    /// often paid for, such as a model's completions.
    fn spares(&self, entry: &impl PurgeTarget) -> bool {
        self.soft_purge.is_some_and(|soft_purge| soft_purge.last_resort)
            && matches!(&self.scope, Scope::Prefix(prefix) if prefix.is_empty())
            && entry.tags().any(|tag| Note::ReadWithBody.value_in(tag).is_some())
    }
}

impl Scope {
    pub fn everything() -> Self {
        Self::Prefix("".into())
    }

    pub fn index_ranges(&self) -> Vec<IndexRange> {
        match self {
            Self::Url(url) => vec![IndexRange::Url(url.clone())],
            Self::Prefix(prefix) => vec![IndexRange::Prefix(prefix.clone())],
            Self::Tag(tag) => vec![IndexRange::Tag(tag.clone())],
            Self::Paths { mount, paths } => {
                let mut ranges = Vec::new();
                for range in paths.extents().flat_map(|extent| glob_ranges(mount, &extent)) {
                    if !ranges.contains(&range) {
                        ranges.push(range);
                    }
                }
                ranges
            }
        }
    }
}

fn glob_ranges(mount: &str, extent: &GlobExtent<'_>) -> Vec<IndexRange> {
    let prefix = |path: &str, next: &str| IndexRange::Prefix(format!("{mount}{path}{next}").into());
    let with_any_query = |path: &str| [IndexRange::Url(format!("{mount}{path}").into()), prefix(path, "?")];
    match *extent {
        // The mount by itself counts as `/`.
        GlobExtent::Path("/") => [with_any_query(""), with_any_query("/")].concat(),
        GlobExtent::Path(path) => with_any_query(path).into(),
        GlobExtent::Tree(path) => [&with_any_query(path)[..], &[prefix(path, "/")]].concat(),
        GlobExtent::Within(start) => vec![prefix(start, "")],
    }
}

/// No header can hold this, so no upstream or client can name a tag of ours.
const HIDDEN: char = '\u{1}';

pub fn hidden_tag(kind: &str, subject: &[u8]) -> Box<str> {
    format!("{HIDDEN}{kind}:{:.32}", blake3::hash(subject).to_hex()).into()
}

/// A fact about an entry that only `staleway dev` needs. It is kept in a hidden tag, so that other entries pay
/// nothing for it, and every storage tier keeps it.
#[derive(Clone, Copy)]
pub enum Note {
    /// The milliseconds for which the body has been seen unchanged.
    UnchangedFor,
    /// The names of the cookies that the response set.
    SetsCookie,
    /// The request was a POST or a QUERY.
    ReadWithBody,
}

impl Note {
    fn name(self) -> &'static str {
        match self {
            Self::UnchangedFor => "unchanged-for",
            Self::SetsCookie => "sets-cookie",
            Self::ReadWithBody => "read-with-body",
        }
    }

    fn value_in(self, tag: &str) -> Option<&str> {
        tag.strip_prefix(HIDDEN)?.strip_prefix(self.name())?.strip_prefix('=')
    }

    pub fn get(self, tags: &[Box<str>]) -> Option<&str> {
        tags.iter().find_map(|tag| self.value_in(tag))
    }

    /// Adds the note, which `labels` does not have yet.
    pub fn add(self, labels: &mut Labels, value: impl std::fmt::Display) {
        let tag = format!("{HIDDEN}{}={value}", self.name());
        labels.add_tags([tag.into()]);
    }
}

pub fn is_hidden_tag(tag: &str) -> bool {
    tag.starts_with(HIDDEN)
}
