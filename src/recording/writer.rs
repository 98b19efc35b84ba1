//! The [`Writer`] holds a run's exchanges, and makes the directory agree with their `Plan`s.
//!
//! A value may turn out to be a secret only after it has been written, as when a response's `session` is later sent as
//! a bearer token. So each pass plans a test from its first exchange, and takes back what earlier passes wrote if
//! the plan no longer has it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use super::capture::FileReader;
use super::files::names::{self, FileNamer, TestId};
use super::files::{directory, format};
use super::matching::index::Index;
use super::model::{Body, BodyFile, Digest, Recording};
use super::plan::{self, Context, Destination, Exchange};
use super::redact::{self, KnownSecrets, Redactor};
use crate::policy::Policy;

pub struct Writer {
    directory: PathBuf,
    old: Arc<HashMap<TestId, Index>>,
    only_adds: bool,
    known: KnownSecrets,
    tests: HashMap<TestId, TestLog>,
    /// What could not be read or written in the last pass.
    pub errors: Vec<String>,
}

#[derive(Default)]
struct TestLog {
    name: String,
    /// By the order of the requests' arrival.
    exchanges: BTreeMap<u64, Exchange>,
    /// How many exchanges and known secrets there were when it was last written.
    written_at: (usize, usize),
    files: HashMap<PathBuf, WrittenFile>,
    /// The positions of the old recordings whose requests were seen.
    seen: HashSet<usize>,
}

struct WrittenFile {
    digest: Digest,
    /// What the file held before this run, if it existed.
    original: Option<Vec<u8>>,
}

impl Writer {
    pub fn new(
        directory: PathBuf,
        old: Arc<HashMap<TestId, Index>>,
        only_adds: bool,
        secrets: &[String],
    ) -> Self {
        let mut known = KnownSecrets::default();
        for secret in secrets {
            known.add(secret.as_bytes());
        }
        Self { directory, old, only_adds, known, tests: HashMap::new(), errors: Vec::new() }
    }

    /// An exchange whose secrets cannot be read is not kept.
    pub fn add(&mut self, test: String, order: u64, exchange: Exchange) -> io::Result<()> {
        let request = &exchange.request;
        let mut secrets =
            redact::secrets_of(&request.policy, &request.target, &request.headers, &request.body)?;
        if let Some(response) = &exchange.response {
            secrets.extend(redact::secrets_of(&request.policy, "", &response.headers, &response.body)?);
        }
        for secret in secrets {
            self.known.add(&secret);
        }
        let log = self.tests.entry(TestId::from_name(&test)).or_default();
        log.name = test;
        log.exchanges.insert(order, exchange);
        Ok(())
    }

    /// Writes what has changed. Large bodies take long to redact, so they wait for the final pass.
    pub fn pass(&mut self, is_final: bool) {
        self.errors.clear();
        let no_recordings = Index::default();
        for (test, log) in &mut self.tests {
            let state = (log.exchanges.len(), self.known.count());
            if std::mem::replace(&mut log.written_at, state) == state && !is_final {
                continue;
            }
            let old = self.old.get(test).unwrap_or(&no_recordings);
            let context = Context { test, old, known: &self.known, is_final, only_adds: self.only_adds };
            if let Err(error) = log.write(&self.directory, &context) {
                self.errors.push(error);
            }
        }
    }

    /// The old recordings whose requests were not seen.
    pub fn unused(&self) -> Vec<(&Path, &Recording)> {
        let mut unused = Vec::new();
        for (test, index) in self.old.iter() {
            for (position, entry) in index.entries.iter().enumerate() {
                if !self.tests.get(test).is_some_and(|log| log.seen.contains(&position)) {
                    unused.push((entry.path.as_path(), &entry.recording));
                }
            }
        }
        unused
    }

    /// Deletes the unused recordings with their large bodies, and the folders that this leaves empty.
    pub fn prune(&self) -> Result<(), String> {
        let unused = self.unused();
        let unused_paths: HashSet<&Path> = unused.iter().map(|(path, _)| *path).collect();
        let kept =
            self.old.values().flat_map(|index| &index.entries).filter(|it| !unused_paths.contains(&*it.path));
        // A recording that was copied by hand shares its bodies with the original.
        let kept_bodies: HashSet<&Path> =
            kept.flat_map(|entry| directory::body_files(&entry.recording)).collect();
        for (path, recording) in unused {
            remove(path, &self.directory)?;
            for body in directory::body_files(recording).filter(|body| !kept_bodies.contains(body)) {
                remove(body, &self.directory)?;
            }
        }
        Ok(())
    }
}

impl TestLog {
    fn write(&mut self, root: &Path, context: &Context<'_>) -> Result<(), String> {
        let is_large =
            |it: &Exchange| it.request.body.is_spooled() || it.response.iter().any(|it| it.body.is_spooled());
        let exchanges = self.exchanges.values().filter(|exchange| context.is_final || !is_large(exchange));
        let plan =
            plan::plan(exchanges, context).map_err(|error| format!("cannot redact a large body: {error}"))?;
        self.seen = plan.seen;

        let old = &context.old.entries;
        let folder = match old.first().and_then(|entry| entry.path.parent()) {
            Some(folder) => folder.to_owned(),
            None if self.name.is_empty() => root.to_owned(),
            None => {
                let shown = Redactor { policy: &Policy::default(), known: context.known }.text(&self.name);
                root.join(context.test.folder(&shown))
            }
        };
        let mut namer = FileNamer::new(old.iter().map(|entry| directory::file_name(&entry.path)));
        let mut outdated: HashSet<PathBuf> = self.files.keys().cloned().collect();
        for (destination, recording) in plan.writes {
            let (path, replaced) = match destination {
                Destination::New(digest) => (folder.join(namer.name(&recording.request, &digest)), None),
                Destination::Old(position) => match old.get(position) {
                    Some(entry) => (entry.path.clone(), Some(&entry.recording)),
                    None => continue,
                },
            };
            let bodies =
                self.write_file(&path, &recording).map_err(|error| cannot("write", &path, &error))?;
            outdated.remove(&path);
            if !context.is_final {
                continue;
            }
            for body in replaced.into_iter().flat_map(directory::body_files) {
                let is_own = directory::file_name(body)
                    .starts_with(directory::file_name(&path).trim_end_matches("json"));
                if is_own && !bodies.iter().any(|kept| kept == body) {
                    remove(body, root)?;
                }
            }
        }
        for path in outdated {
            match self.files.remove(&path).and_then(|file| file.original) {
                Some(original) => {
                    directory::write_whole(&path, &original[..])
                        .map_err(|error| cannot("write", &path, &error))?;
                }
                None => remove(&path, root)?,
            }
        }
        Ok(())
    }

    /// Gives the paths of its large bodies. They are written first, so that no recording ever lacks one.
    fn write_file(&mut self, path: &Path, recording: &Recording) -> io::Result<Vec<PathBuf>> {
        let name = directory::file_name(path);
        let mut bodies = Vec::new();
        for body in recording.bodies() {
            if let Body::File(BodyFile::Pending { file, digest }) = body {
                let body_path = path.with_file_name(names::body_file(name, digest));
                directory::write_whole(&body_path, FileReader::new(file))?;
                bodies.push(body_path);
            }
        }
        let content = format::write(recording, name)?;
        let digest = blake3::hash(&content);
        if self.files.get(path).is_some_and(|file| file.digest == digest) {
            return Ok(bodies);
        }
        let original = if self.files.contains_key(path) { None } else { fs::read(path).ok() };
        directory::write_whole(path, &content[..])?;
        self.files.entry(path.into()).or_insert(WrittenFile { digest, original }).digest = digest;
        Ok(bodies)
    }
}

/// Removes a file, and its test's folder if that is then empty.
fn remove(path: &Path, root: &Path) -> Result<(), String> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(cannot("delete", path, &error)),
        _ => {}
    }
    if let Some(folder) = path.parent().filter(|folder| *folder != root) {
        // It fails for a folder that has other files, which is meant.
        let _ = fs::remove_dir(folder);
    }
    Ok(())
}

pub fn cannot(verb: &str, path: &Path, error: &io::Error) -> String {
    format!("cannot {verb} {}: {error}", path.display())
}
