//! [`Negotiation`] is what the request for a response said in `Accept`, `Accept-Language` and `Origin`, where the
//! response varies on them without saying so in `Vary`.

use std::io::Write;

use http::HeaderName;

const NAME_PREFIX: &str = "staleway-negotiated-";
const NAME_LENGTH: usize = NAME_PREFIX.len() + 3 * 16;

/// The default compares none of the three headers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Negotiation {
    pub accept: Preference,
    pub language: Preference,
    pub origin: Preference,
}

/// A digest of one request header, or one of the two constants.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Preference(pub u64);

impl Preference {
    /// The header is not compared.
    pub const IGNORED: Self = Self(0);
    /// The header is absent, or accepts anything.
    pub const NONE: Self = Self(1);
}

impl Negotiation {
    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    /// The headers that are compared.
    pub fn headers(self) -> impl Iterator<Item = &'static str> {
        let all = [("accept", self.accept), ("accept-language", self.language), ("origin", self.origin)];
        all.into_iter().filter(|(_, preference)| *preference != Preference::IGNORED).map(|(name, _)| name)
    }

    /// All three in one number, which is zero if none is compared.
    pub fn mixed(self) -> u64 {
        self.accept.0 ^ self.language.0.rotate_left(21) ^ self.origin.0.rotate_left(42)
    }

    /// Its stored form: one more header name that the response varies on. No request has that header, so an
    /// instance of an earlier version reads the record, and matches it as it always did.
    pub fn stored_name(self) -> Option<[u8; NAME_LENGTH]> {
        if self.is_empty() {
            return None;
        }
        let mut name = [0; NAME_LENGTH];
        let Self { accept, language, origin } = self;
        write!(&mut name[..], "{NAME_PREFIX}{:016x}{:016x}{:016x}", accept.0, language.0, origin.0).ok()?;
        Some(name)
    }

    pub fn from_stored_name(name: &HeaderName) -> Option<Self> {
        let (accept, rest) = name.as_str().strip_prefix(NAME_PREFIX)?.split_at_checked(16)?;
        let (language, origin) = rest.split_at_checked(16)?;
        let parse = |digits| u64::from_str_radix(digits, 16).ok().map(Preference);
        Some(Self { accept: parse(accept)?, language: parse(language)?, origin: parse(origin)? })
    }
}
