//! [`Labels`] holds the parts of an entry that tell it from others, and that many entries lack.

use super::{Fingerprint, KeyPart, Variant};

/// An entry's variant, fingerprint and tags. They are behind one pointer, and take no memory if all are empty.
#[derive(Clone, Debug, Default)]
pub struct Labels(Option<Box<LabelSet>>);

#[derive(Clone, Debug, Default)]
struct LabelSet {
    /// Boxed, since it is large and many labelled entries have none.
    variant: Option<Box<Variant>>,
    fingerprint: Fingerprint,
    tags: Box<[Box<str>]>,
}

impl Labels {
    /// A tag's pointer, the rounding of its allocation, and its place in the index.
    const TAG_OVERHEAD: usize = 64;

    pub fn new(variant: Option<Variant>, fingerprint: Fingerprint, tags: Box<[Box<str>]>) -> Self {
        if variant.is_none() && fingerprint.is_empty() && tags.is_empty() {
            return Self(None);
        }
        Self(Some(Box::new(LabelSet { variant: variant.map(Box::new), fingerprint, tags })))
    }

    /// `None` if the entry fits every request with its cache key.
    pub fn variant(&self) -> Option<&Variant> {
        self.0.as_ref()?.variant.as_deref()
    }

    pub fn fingerprint(&self) -> &[(KeyPart, u32)] {
        self.0.as_ref().map_or(&[], |set| &set.fingerprint)
    }

    pub fn tags(&self) -> &[Box<str>] {
        self.0.as_ref().map_or(&[], |set| &set.tags)
    }

    pub fn add_tags(&mut self, added: impl IntoIterator<Item = Box<str>>) {
        let tags: Box<[Box<str>]> = self.tags().iter().cloned().chain(added).collect();
        if !tags.is_empty() {
            self.0.get_or_insert_default().tags = tags;
        }
    }

    /// The memory that they take.
    pub fn weight(&self) -> u64 {
        let Some(set) = &self.0 else { return 0 };
        let variant = self.variant().map_or(0, |variant| size_of::<Variant>() + size_of_val(&*variant.names));
        let tags: usize = set.tags.iter().map(|tag| tag.len() + Self::TAG_OVERHEAD).sum();
        (size_of::<LabelSet>() + variant + KeyPart::weight_of(&set.fingerprint) + tags) as u64
    }
}
