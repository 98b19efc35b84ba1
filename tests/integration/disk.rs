//! The disk tier.

#[cfg(target_os = "linux")]
mod bounds;
mod crashes;
mod damage;
mod directory;
mod eviction;
#[cfg(target_os = "linux")]
mod faults;
mod fixture;
mod large;
mod process;
mod restarts;

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;
use staleway::test_support;
use tempfile::TempDir;

use crate::admin::Steered;
use crate::support::{Request, Rig, eventually};

/// A directory for a store, which the proxy is to make.
struct Place {
    path: PathBuf,
    parent: TempDir,
}

impl Place {
    fn new() -> Self {
        let parent = TempDir::new().expect("a directory");
        Self { path: parent.path().join("cache"), parent }
    }

    /// `keys` go in the upstream's table, and `store` in `[store]`.
    fn config(&self, keys: &str, store: &str) -> String {
        format!("{keys}\n[store]\ndisk.path = '{}'\n{store}", self.path.display())
    }

    #[track_caller]
    fn rig(&self, keys: &str, store: &str) -> Rig {
        let rig = Rig::with(&format!("{}\n[admin]\nlisten = '127.0.0.1:0'", self.config(keys, store)));
        rig.has_scanned();
        rig
    }

    fn records(&self) -> Vec<PathBuf> {
        files(&self.path.join("records"))
    }

    #[track_caller]
    fn record(&self) -> PathBuf {
        let [record] = self.records().try_into().expect("one record");
        record
    }

    fn has_no_partial_file(&self) {
        eventually("no partial file is left", || files(&self.path.join("partial")).is_empty());
    }
}

/// Every file and directory below, in order.
fn tree(directory: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> =
        fs::read_dir(directory).into_iter().flatten().flatten().map(|it| it.path()).collect();
    paths.sort();
    paths.into_iter().flat_map(|path| [tree(&path), vec![path]].concat()).collect()
}

fn files(directory: &Path) -> Vec<PathBuf> {
    tree(directory).into_iter().filter(|path| path.is_file()).collect()
}

fn copy(from: &Path, to: &Path) {
    for file in files(from) {
        let target = to.join(file.strip_prefix(from).expect("a path below"));
        fs::create_dir_all(target.parent().expect("a parent")).expect("a directory");
        fs::copy(file, target).expect("a copy");
    }
}

/// No stretch of it is like another, so a misplaced block shows.
fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Waits until the disk has all that is in memory.
fn flush(rig: &Rig) {
    rig.settle();
    test_support::flush(rig.proxy());
}

/// A 504 unless the cache has it.
fn cached(request: Request) -> Request {
    request.cc("only-if-cached")
}

trait Tiered: Steered {
    fn tier(&self) -> Value {
        self.read("/api/stats")["tiers"][0].take()
    }

    #[track_caller]
    fn figure(&self, name: &str) -> u64 {
        let tier = self.tier();
        let figure = tier["figures"].as_array().and_then(|all| all.iter().find(|it| it["name"] == name));
        figure.and_then(|it| it["value"].as_u64()).expect("a figure of that name")
    }

    #[track_caller]
    fn shows(&self, name: &str, value: u64) {
        eventually(&format!("the disk's `{name}` is {value}"), || self.figure(name) == value);
    }

    #[track_caller]
    fn has_scanned(&self) {
        self.shows("scanning", 0);
    }

    #[track_caller]
    fn becomes_healthy(&self, healthy: bool) {
        eventually(&format!("the disk's `healthy` is {healthy}"), || self.tier()["healthy"] == healthy);
    }
}

impl<T: Steered> Tiered for T {}
