//! What one call asks for: its key, and its terms.

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use crate::http::directives::RequestCacheControl;
use crate::model::{CacheKey, Entry, Freshness, StaleUse, Timestamp};
use crate::rules::freshness::reuse;
use crate::rules::freshness::reuse::{OriginFailure, Reuse};

/// Names the calls that a command runs under. One that it repeats would wait for itself.
pub const RUNNING: &str = "_STALEWAY_RUNNING";

pub struct Invocation {
    /// The program and its arguments.
    pub argv: Vec<OsString>,
    /// Stands in for the words and the working directory.
    pub name: Option<OsString>,
    pub variables: Vec<OsString>,
    /// Their sizes and modification times enter the key.
    pub files: Vec<PathBuf>,
    pub ttl: Duration,
    pub stale_while_revalidate: Duration,
    pub stale_if_error: Duration,
    pub statuses: CacheableStatuses,
    pub directory: Option<PathBuf>,
    pub max_size: u64,
    pub verbose: bool,
}

/// The exit statuses that are results. Any other is a failure.
#[derive(Clone)]
pub enum CacheableStatuses {
    All,
    Only(Vec<u8>),
}

impl CacheableStatuses {
    pub fn contains(&self, status: u8) -> bool {
        match self {
            Self::All => true,
            Self::Only(statuses) => statuses.contains(&status),
        }
    }
}

pub fn now() -> Timestamp {
    SystemTime::now().into()
}

impl Invocation {
    pub fn program(&self) -> &std::ffi::OsStr {
        self.argv.first().map(OsString::as_os_str).unwrap_or_default()
    }

    /// Prints a remark, but only to a terminal or with `--verbose`. A script gets only the command's standard error.
    pub(super) fn note(&self, line: impl Display) {
        if self.verbose || io::stderr().is_terminal() {
            super::print_error(line);
        }
    }

    /// Prints a line only with `--verbose`.
    pub(super) fn report(&self, line: impl Display) {
        if self.verbose {
            super::print_error(line);
        }
    }

    /// A digest of all that tells this call from another, but its input.
    pub(super) fn key(&self) -> io::Result<CacheKey> {
        let mut hasher = blake3::Hasher::new_derive_key("staleway run 1");
        let mut add = |kind: u8, bytes: &[u8]| {
            hasher.update(&[kind]).update(&(bytes.len() as u64).to_le_bytes()).update(bytes);
        };
        if let Some(name) = &self.name {
            add(b'k', name.as_bytes());
        } else {
            if self.argv.iter().any(names_a_descriptor) {
                return Err(io::Error::other("an argument such as <(...) holds input that no key can cover"));
            }
            add(b'd', std::env::current_dir()?.as_os_str().as_bytes());
            for word in &self.argv {
                add(b'w', word.as_bytes());
            }
        }
        for name in self.variables.iter().collect::<std::collections::BTreeSet<_>>() {
            add(b'n', name.as_bytes());
            if let Some(value) = std::env::var_os(name) {
                add(b'v', value.as_bytes());
            }
        }
        for path in self.files.iter().collect::<std::collections::BTreeSet<_>>() {
            add(b'f', path.as_os_str().as_bytes());
            match std::fs::metadata(path) {
                Ok(file) => {
                    add(b's', format!("{} {}.{}", file.len(), file.mtime(), file.mtime_nsec()).as_bytes())
                }
                // Its absence is a state too, as with a lock file that is yet to be written.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(io::Error::other(format!("--file {}: {error}", path.display()))),
            }
        }
        Ok(CacheKey(hasher.finalize().into()))
    }

    fn marker(&self) -> Option<String> {
        self.key().ok().map(|key| format!("{:016x}", key.prefix()))
    }

    /// The value of `RUNNING` for this call's command.
    pub(super) fn running_with_this(&self) -> String {
        format!("{} {}", std::env::var(RUNNING).unwrap_or_default(), self.marker().unwrap_or_default())
    }

    pub(super) fn is_inside_itself(&self) -> bool {
        std::env::var(RUNNING).is_ok_and(|running| self.marker().is_some_and(|own| running.contains(&own)))
    }

    pub(super) fn freshness(&self, age_zero: Timestamp) -> Freshness {
        let fresh_until = age_zero + self.ttl;
        Freshness {
            fresh_until,
            swr_until: fresh_until + self.stale_while_revalidate,
            sie_until: fresh_until + self.stale_if_error,
            // A later call may bring longer windows.
            discard_at: Timestamp::MAX,
            stale_use: StaleUse::InWindows,
            for_waiters: true,
            ttl_from_config: true,
            ..Freshness::default()
        }
    }

    /// Puts the entry under this call's terms, whatever it was stored under.
    pub(super) fn decide_reuse(&self, entry: &mut Entry) -> Reuse {
        let now = now();
        entry.freshness = self.freshness(entry.timing.age_zero);
        entry.distrust_future(now);
        reuse::decide(entry, &RequestCacheControl::default(), now)
    }
}

/// For an entry that has been judged.
pub fn can_serve_stale_on_error(entry: &Entry) -> bool {
    reuse::can_serve_stale_on_error(
        entry,
        &RequestCacheControl::default(),
        OriginFailure::ErrorResponse,
        now(),
    )
}

/// A shell's `<(...)` has the same name whatever it holds.
fn names_a_descriptor(word: &OsString) -> bool {
    let word = word.to_string_lossy();
    let is_path =
        |prefix| word.rsplit_once(prefix).is_some_and(|(_, fd)| fd.parse::<u32>().is_ok_and(|fd| fd > 2));
    is_path("/dev/fd/") || is_path("/proc/self/fd/")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{FOREVER, ResourceId};

    #[test]
    fn an_entry_from_the_future_is_stale_even_with_no_ttl() {
        let decide_reuse = |age_zero, stale_while_revalidate| {
            let invocation = Invocation {
                argv: Vec::new(),
                name: None,
                variables: Vec::new(),
                files: Vec::new(),
                verbose: false,
                ttl: FOREVER,
                stale_while_revalidate,
                stale_if_error: Duration::ZERO,
                statuses: CacheableStatuses::All,
                directory: None,
                max_size: 1,
            };
            let mut entry =
                Entry::new(CacheKey([0; 32]), ResourceId { upstream: "run".into(), url: "".into() });
            (entry.timing.age_zero, entry.timing.response_time) = (age_zero, age_zero);
            invocation.decide_reuse(&mut entry)
        };
        let hour = Duration::from_secs(3600);
        assert_eq!(decide_reuse(now() - hour, Duration::ZERO), Reuse::Fresh);
        assert_eq!(decide_reuse(now() + hour, hour), Reuse::StaleWhileRevalidate);
        assert!(matches!(decide_reuse(now() + hour, Duration::ZERO), Reuse::Validate(_)));
    }
}
