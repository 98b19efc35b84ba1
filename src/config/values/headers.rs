//! Headers to send upstream, and lists of header, cookie and parameter names.

use std::collections::BTreeSet;

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::config::error::{ConfigError, Result};
use crate::config::schema::builtin::HOP_BY_HOP;
use crate::config::source::node::Node;
use crate::http::name_set::NameSet;
use crate::policy::Source;

impl Node {
    pub fn headers(&self) -> Result<HeaderMap> {
        let mut headers = HeaderMap::new();
        for entry in self.table()? {
            // What stands here may be a whole `Name: secret` line, so it is not quoted.
            let name: HeaderName = entry.key.trim().parse().map_err(|_| {
                let cause =
                    "`headers`: a name has a character that no header name can; write Name = \"value\"";
                ConfigError::at(&entry.source, cause)
            })?;
            if HOP_BY_HOP.contains(&name.as_str()) || name == "content-length" {
                return Err(entry.error("this header belongs to one connection or body, and cannot be set"));
            }
            if name == "host" {
                return Err(entry.error("Host comes from `url`, or from the client with `preserve_host`"));
            }
            let mut value = HeaderValue::from_str(entry.text()?)
                .map_err(|_| entry.error("a header's value cannot hold a line break or control character"))?;
            value.set_sensitive(true);
            let replaced = headers.try_insert(name, value).map_err(|error| self.error(error))?;
            if replaced.is_some() && matches!(entry.source, Source::File { .. }) {
                return Err(entry.error("this header is set twice"));
            }
        }
        Ok(headers)
    }

    /// The names alone: any value may be a secret.
    pub fn shown_headers(&self) -> String {
        let entries = self.table().unwrap_or_default().iter();
        entries.map(|entry| format!("{}: ***", entry.key)).collect::<Vec<_>>().join(", ")
    }

    pub fn name_globs(&self) -> Result<Vec<String>> {
        let glob = |word: &Node| {
            let glob = word.text()?;
            if glob.contains([' ', '\t', ':', ';', '=']) || !glob.is_ascii() {
                return Err(
                    word.error("expected names or globs such as \"x-trace-*\", with no value or space")
                );
            }
            NameSet::new([glob])
                .map_err(|error| word.invalid(format_args!("is not a glob: {}", error.kind())))?;
            Ok(glob.to_owned())
        };
        self.words()?.iter().map(glob).collect()
    }

    /// Sorted, and each once.
    pub fn header_names(&self) -> Result<Vec<HeaderName>> {
        let name = |word: &Node| {
            let name = word.text()?.parse::<HeaderName>().ok().filter(|name| !name.as_str().contains('*'));
            name.ok_or_else(|| word.error("expected header names, with no glob, value or space"))
        };
        let mut names = self.words()?.iter().map(name).collect::<Result<Vec<_>>>()?;
        names.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        names.dedup();
        Ok(names)
    }

    pub fn parameter_globs(&self) -> Result<BTreeSet<String>> {
        self.globs_without(&['=', '&'])
    }

    /// As `parameter_globs`, but each may also be `name=value`.
    pub fn pair_globs(&self) -> Result<BTreeSet<String>> {
        self.globs_without(&['&'])
    }

    fn globs_without(&self, refused: &[char]) -> Result<BTreeSet<String>> {
        let glob = |word: &Node| {
            let glob = word.text()?;
            if glob.contains(refused) {
                return Err(word.error("expected names or globs such as \"utm_*\", with no value"));
            }
            // `ids[]` is a common name, and no glob.
            let glob = glob.replace("[]", "\\[\\]");
            NameSet::new([glob.as_str()])
                .map_err(|error| word.invalid(format_args!("is not a glob: {}", error.kind())))?;
            Ok(glob)
        };
        self.words()?.iter().map(glob).collect()
    }

    pub fn header_globs(&self) -> Result<Vec<String>> {
        Ok(self.name_globs()?.iter().map(|glob| glob.to_ascii_lowercase()).collect())
    }
}
