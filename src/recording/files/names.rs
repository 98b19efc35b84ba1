//! The names of recordings and of the folders of tests. They are short, hold only ASCII, and are valid and distinct
//! on Linux, macOS and Windows, also where letter case is ignored.

use std::collections::{HashMap, HashSet};

use crate::recording::model::{Digest, Request};
use crate::rules::key::query;

const MAX_SLUG: usize = 60;
/// The hex digits of the digest in a file's name, and in a folder's.
const FILE_DIGITS: usize = 8;
const FOLDER_DIGITS: usize = 12;
const WINDOWS_DEVICES: [&str; 6] = ["con", "prn", "aux", "nul", "com", "lpt"];

/// Identifies a test by a digest of its name. The default is for requests that belong to no test.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct TestId(String);

impl TestId {
    pub fn from_name(name: &str) -> Self {
        if name.is_empty() {
            return Self::default();
        }
        Self(hex(&blake3::hash(name.as_bytes()), FOLDER_DIGITS))
    }

    pub fn from_folder(folder: &str) -> Self {
        match folder.rsplit_once('~') {
            Some((_, digits)) if is_hex(digits, FOLDER_DIGITS) => Self(digits.into()),
            _ => Self::from_name(folder),
        }
    }

    /// A few digits that tell this test's placeholders from another's. Empty for the default.
    pub fn tag(&self) -> &str {
        self.0.get(..6).unwrap_or_default()
    }

    /// The folder of this test. `shown` is its name without secrets.
    pub fn folder(&self, shown: &str) -> String {
        let is_plain_letter = |letter| matches!(letter, 'a'..='z' | '0'..='9' | '_' | '-');
        let is_plain = shown.len() <= MAX_SLUG
            && shown.chars().all(is_plain_letter)
            && !shown.starts_with('-')
            && !WINDOWS_DEVICES.contains(&shown.trim_end_matches(|letter: char| letter.is_ascii_digit()));
        if is_plain && Self::from_name(shown) == *self {
            return shown.into();
        }
        // Test runners put the file's path first, so the end of a name says the most.
        let slug = slug(shown);
        let end = slug.get(slug.len().saturating_sub(MAX_SLUG)..).unwrap_or_default();
        format!("{}~{}", end.trim_start_matches(['-', '_']), self.0)
    }
}

/// Gives out the names of new recordings in one folder.
pub struct FileNamer {
    /// In lower case.
    taken: HashSet<String>,
    last_numbers: HashMap<String, usize>,
}

impl FileNamer {
    pub fn new<'a>(taken: impl Iterator<Item = &'a str>) -> Self {
        Self { taken: taken.map(str::to_ascii_lowercase).collect(), last_numbers: HashMap::new() }
    }

    /// `digest` is the same for requests that differ only in secrets or generated values. Those are numbered.
    pub fn name(&mut self, request: &Request, digest: &Digest) -> String {
        let mut slug = slug(&format!("{} {}", request.method, query::split(&request.target).0));
        slug.truncate(MAX_SLUG);
        let stem = format!("{slug}~{}", hex(digest, FILE_DIGITS));
        let number = self.last_numbers.entry(stem.to_ascii_lowercase()).or_default();
        loop {
            *number += 1;
            let name = if *number == 1 { format!("{stem}.json") } else { format!("{stem}-{number}.json") };
            if self.taken.insert(name.to_ascii_lowercase()) {
                return name;
            }
        }
    }
}

/// Whether a name is of the form that [`FileNamer`] gives.
pub fn is_recording_name(name: &str) -> bool {
    let digits = name.rsplit_once('~').and_then(|(_, end)| end.split(['-', '.']).next());
    digits.is_some_and(|digits| is_hex(digits, FILE_DIGITS))
}

/// The name of a large body beside the recording `name`.
pub fn body_file(name: &str, digest: &Digest) -> String {
    format!("{}.{}.body", name.trim_end_matches(".json"), hex(digest, FOLDER_DIGITS))
}

/// Letters, digits and `-`, with one `_` for each run of other characters.
fn slug(text: &str) -> String {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '-');
    words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("_")
}

fn hex(digest: &Digest, digits: usize) -> String {
    digest.to_hex().chars().take(digits).collect()
}

fn is_hex(text: &str, digits: usize) -> bool {
    text.len() == digits && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}
