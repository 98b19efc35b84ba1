//! What one call asks for: its key, and its terms.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use crate::http::directives::Wishes;
use crate::model::{Entry, Key, StaleUse, Terms, Timestamp};
use crate::rules::reuse;
use crate::rules::reuse::{Mishap, Reuse};

/// Names the calls that a command runs under. One that it repeats would wait for itself.
pub const RUNNING: &str = "_STALEWAY_RUNNING";

pub struct Call {
    /// The program and its arguments.
    pub words: Vec<OsString>,
    /// Stands in for the words and the working directory.
    pub name: Option<OsString>,
    pub variables: Vec<OsString>,
    pub ttl: Duration,
    pub stale_while_revalidate: Duration,
    pub stale_if_error: Duration,
    pub statuses: Statuses,
    pub directory: Option<PathBuf>,
    pub max_size: u64,
}

/// The exit statuses that are results. Any other is a failure.
#[derive(Clone)]
pub enum Statuses {
    All,
    Only(Vec<u8>),
}

impl Statuses {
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

impl Call {
    /// A digest of all that tells this call from another, but its input.
    pub(super) fn key(&self) -> io::Result<Key> {
        let mut hasher = blake3::Hasher::new_derive_key("staleway run 1");
        let mut add = |kind: u8, bytes: &[u8]| {
            hasher.update(&[kind]).update(&(bytes.len() as u64).to_le_bytes()).update(bytes);
        };
        if let Some(name) = &self.name {
            add(b'k', name.as_bytes());
        } else {
            if self.words.iter().any(names_a_descriptor) {
                return Err(io::Error::other("an argument such as <(...) holds input that no key can cover"));
            }
            add(b'd', std::env::current_dir()?.as_os_str().as_bytes());
            self.words.iter().for_each(|word| add(b'w', word.as_bytes()));
        }
        for name in self.variables.iter().collect::<std::collections::BTreeSet<_>>() {
            add(b'n', name.as_bytes());
            if let Some(value) = std::env::var_os(name) {
                add(b'v', value.as_bytes());
            }
        }
        Ok(Key(hasher.finalize().into()))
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

    pub(super) fn terms(&self, born: Timestamp) -> Terms {
        let fresh_until = born + self.ttl;
        Terms {
            fresh_until,
            refresh_until: fresh_until + self.stale_while_revalidate,
            error_until: fresh_until + self.stale_if_error,
            // A later call may bring longer windows.
            discard_at: Timestamp(u64::MAX),
            stale_use: StaleUse::InWindows,
            for_waiters: true,
            configured: true,
            ..Terms::default()
        }
    }

    /// Puts the entry under this call's terms, whatever it was stored under.
    pub(super) fn judge(&self, entry: &mut Entry) -> Reuse {
        let now = now();
        entry.terms = self.terms(entry.timing.born);
        entry.distrust_future(now);
        reuse::decide(entry, &Wishes::default(), now)
    }
}

/// For an entry that has been judged.
pub fn may_stand_in(entry: &Entry) -> bool {
    reuse::may_stand_in(entry, &Wishes::default(), Mishap::Error, now())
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
    use crate::model::{FOREVER, Place};

    #[test]
    fn an_entry_from_the_future_is_stale_even_with_no_ttl() {
        let judge = |born, stale_while_revalidate| {
            let call = Call {
                words: Vec::new(),
                name: None,
                variables: Vec::new(),
                ttl: FOREVER,
                stale_while_revalidate,
                stale_if_error: Duration::ZERO,
                statuses: Statuses::All,
                directory: None,
                max_size: 1,
            };
            let mut entry = Entry::new(Key([0; 32]), Place { upstream: "run".into(), url: "".into() });
            (entry.timing.born, entry.timing.arrived) = (born, born);
            call.judge(&mut entry)
        };
        let hour = Duration::from_secs(3600);
        assert_eq!(judge(now() - hour, Duration::ZERO), Reuse::Fresh);
        assert_eq!(judge(now() + hour, hour), Reuse::StaleWhileRevalidate);
        assert!(matches!(judge(now() + hour, Duration::ZERO), Reuse::Validate(_)));
    }
}
