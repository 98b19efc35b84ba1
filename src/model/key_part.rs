//! A [`KeyPart`] is something in a request that enters its cache key. A [`Fingerprint`] lists those of one request.

use http::HeaderName;

/// A short hash of each part. It is only for explaining a miss.
pub type Fingerprint = Box<[(KeyPart, u32)]>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum KeyPart {
    Header(HeaderName),
    /// A claim of a verified JWT.
    Claim(Box<str>),
    /// A field of the body, by JSON pointer or name.
    Field(Box<str>),
    /// All that the body says.
    Body,
    /// How the body is written: its white space, the order of its fields, and its boundary.
    BodyLayout,
}

impl KeyPart {
    pub fn header(&self) -> Option<&str> {
        if let Self::Header(name) = self { Some(name.as_str()) } else { None }
    }

    pub fn claim(&self) -> Option<&str> {
        if let Self::Claim(name) = self { Some(name) } else { None }
    }

    pub fn field(&self) -> Option<&str> {
        if let Self::Field(name) = self { Some(name) } else { None }
    }

    /// The short name of a miss that it causes.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::Header(_) | Self::Claim(_) => "another-caller",
            Self::Field(_) | Self::Body | Self::BodyLayout => "another-body",
        }
    }

    /// The bytes of memory that a fingerprint takes.
    pub fn weight_of(prints: &[(Self, u32)]) -> usize {
        let names = prints.iter().filter_map(|(part, _)| part.claim().or(part.field()));
        size_of_val(prints) + names.map(|name| name.len().next_multiple_of(16)).sum::<usize>()
    }
}
