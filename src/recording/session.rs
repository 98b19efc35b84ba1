//! A [`Session`] is one run of `record` or `replay`. It is opened from [`Options`], and ends with a [`Report`].

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{fs, thread};

use parking_lot::Mutex;

use super::files::directory::{self, SETTINGS_FILE};
use super::matching::index::Index;
use super::player::Player;
use super::recorder::Recorder;
use super::writer::{Writer, cannot};
use crate::config::Config;
use crate::policy::Upstream;

/// The most misses that the report lists.
const MAX_LISTED_MISSES: usize = 200;
/// How long exchanges in progress may hold up the end of a run.
const DRAIN_DEADLINE: Duration = Duration::from_secs(5);
const DRAIN_POLL: Duration = Duration::from_millis(2);

pub struct Options {
    pub directory: PathBuf,
    pub purpose: Purpose,
    pub is_strict: bool,
    pub prunes: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Record,
    Replay,
    RecordMissing,
}

pub struct Session {
    pub(super) player: Option<Player>,
    pub(super) recorder: Option<Arc<Recorder>>,
    pub(super) upstreams: Vec<Arc<Upstream>>,
    pub(super) replayed: AtomicUsize,
    prunes: bool,
    /// The test of requests that name none.
    current_test: Mutex<String>,
    misses: Mutex<Misses>,
}

#[derive(Default)]
struct Misses {
    count: usize,
    /// Each distinct one, up to a limit.
    listed: Vec<String>,
}

#[derive(Default)]
pub struct Report {
    /// These three count requests.
    pub recorded: usize,
    pub replayed: usize,
    pub missed: usize,
    /// The recordings from before the run that no request matched.
    pub unused: usize,
    pub has_pruned: bool,
    pub misses: Vec<String>,
    /// The requests that were to be recorded, and were not.
    pub lost: usize,
    pub errors: Vec<String>,
}

impl Session {
    /// Reads the directory, and saves the settings in it if the run records. Gives warnings too.
    pub fn open(options: Options, config: &Config) -> Result<(Arc<Self>, Vec<String>), String> {
        let Options { directory, purpose, is_strict, prunes } = options;
        if purpose == Purpose::Record {
            fs::create_dir_all(&directory).map_err(|error| cannot("create", &directory, &error))?;
        }
        let contents = directory::load(&directory)?;
        if purpose != Purpose::Record && !contents.broken.is_empty() {
            return Err(contents.broken.join("\n"));
        }
        let mut tests = HashMap::new();
        for (test, recordings) in contents.tests {
            tests.insert(test, Index::new(recordings, &config.upstreams)?);
        }
        let tests = Arc::new(tests);

        let mut recorder = None;
        if purpose != Purpose::Replay {
            let path = directory.join(SETTINGS_FILE);
            let old = fs::read_to_string(&path).unwrap_or_default();
            let settings = config.replay_settings().map_err(|error| error.to_string())?;
            if let Some(text) = settings.text_to_replace(&old) {
                directory::write_whole(&path, text.as_bytes())
                    .map_err(|error| cannot("write", &path, &error))?;
            }
            let only_adds = purpose == Purpose::RecordMissing;
            let writer = Writer::new(directory, Arc::clone(&tests), only_adds, &settings.secrets);
            recorder =
                Some(Recorder::start(writer).map_err(|error| format!("cannot start a thread: {error}"))?);
        }
        let session = Self {
            player: (purpose != Purpose::Record)
                .then(|| Player::new(tests, is_strict, purpose == Purpose::Replay)),
            recorder,
            upstreams: config.upstreams.clone(),
            replayed: AtomicUsize::new(0),
            prunes,
            current_test: Mutex::default(),
            misses: Mutex::default(),
        };
        Ok((Arc::new(session), contents.broken))
    }

    /// Later requests belong to this test, unless they name another. An empty name is no test.
    pub fn begin_test(&self, name: &str) {
        *self.current_test.lock() = name.trim().into();
    }

    pub(super) fn current_test(&self) -> String {
        self.current_test.lock().clone()
    }

    pub(super) fn note_miss(&self, explanation: &str) {
        let mut misses = self.misses.lock();
        misses.count += 1;
        if misses.listed.len() < MAX_LISTED_MISSES && !misses.listed.iter().any(|it| it == explanation) {
            misses.listed.push(explanation.into());
        }
    }

    /// Waits a little for the exchanges in progress, whose clients may have left. Call it while the workers still run.
    pub fn drain(&self) {
        let Some(recorder) = &self.recorder else { return };
        let deadline = Instant::now() + DRAIN_DEADLINE;
        while recorder.open_tickets.load(Relaxed) > 0 && Instant::now() < deadline {
            thread::sleep(DRAIN_POLL);
        }
    }

    pub fn has_recorded(&self) -> bool {
        self.recorder.as_ref().is_some_and(|recorder| recorder.recorded.load(Relaxed) > 0)
    }

    /// Writes what is left. Only a run that `has_succeeded`, and has recorded all that it saw, prunes.
    pub fn finish(&self, has_succeeded: bool) -> Report {
        let Misses { count, listed } = std::mem::take(&mut *self.misses.lock());
        let mut report = Report {
            replayed: self.replayed.load(Relaxed),
            missed: count,
            misses: listed,
            ..Report::default()
        };
        if let Some(recorder) = &self.recorder {
            let writer = recorder.finish();
            report.recorded = recorder.recorded.load(Relaxed);
            report.lost = recorder.lost.load(Relaxed);
            match writer {
                Some(mut writer) => {
                    report.unused = writer.unused().len();
                    report.errors = std::mem::take(&mut writer.errors);
                    if self.prunes && has_succeeded && report.lost == 0 && report.errors.is_empty() {
                        report.errors.extend(writer.prune().err());
                        report.has_pruned = report.errors.is_empty();
                    }
                }
                None => report.errors.push("the thread that writes recordings has failed".into()),
            }
        }
        if let Some(player) = &self.player {
            report.unused = player.unused();
        }
        report
    }
}
