//! What `staleway run --list` shows of the stored results. Arguments and keys are stored only as a digest, so a
//! result is known by its program's name.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::Duration;

use humantime::FormattedDuration;

use super::{cache_dir, invocation, stored};
use crate::model::{Entry, EntryId};
use crate::store::record::Prefix;

pub struct ListedRun {
    pub id: EntryId,
    /// Empty in a result of an earlier release.
    pub program: String,
    pub status: u8,
    /// Of the record's file.
    pub size: u64,
    pub age: FormattedDuration,
}

/// The results in `directory`, newest first.
pub fn list(directory: Option<&Path>) -> io::Result<Vec<ListedRun>> {
    let records = cache_dir::records(&cache_dir::trusted_root(directory)?)?;
    let mut runs: Vec<_> = records.into_iter().filter_map(|(id, path)| read(id, &path)).collect();
    runs.sort_by_key(|run| *run.age.get_ref());
    Ok(runs)
}

fn read(id: EntryId, path: &Path) -> Option<ListedRun> {
    let file = File::open(path).ok()?;
    let entry = Prefix::read(&file).ok()?.read_head(&file).ok()?;
    Some(ListedRun {
        id,
        program: entry.resource.url.escape_debug().to_string(),
        status: stored::exit_status(&entry)?,
        size: file.metadata().ok()?.len(),
        age: age(&entry),
    })
}

/// In whole seconds.
pub fn age(entry: &Entry) -> FormattedDuration {
    humantime::format_duration(Duration::from_secs(entry.age(invocation::now()).as_secs()))
}
