//! The directory of recordings. [`load`] reads all of it, and [`write_whole`] is the only way that a file is written.

use std::collections::HashMap;
use std::fs::{self, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::format::{self, Unreadable};
use super::names::{self, TestId};
use crate::recording::model::{Body, BodyFile, Recording};

/// Holds the upstreams and the keys that matching depends on.
pub const SETTINGS_FILE: &str = "staleway-replay.toml";

/// A recording, and the file that it was read from.
pub struct Stored {
    pub path: PathBuf,
    pub recording: Recording,
}

#[derive(Default)]
pub struct Contents {
    /// Each test's recordings, in the order of their names.
    pub tests: HashMap<TestId, Vec<Stored>>,
    /// The path and the fault of each file that should be a recording, and is not.
    pub broken: Vec<String>,
}

/// Reads the `.json` files in `directory`, and in the folders directly inside it.
pub fn load(directory: &Path) -> Result<Contents, String> {
    let mut contents = Contents::default();
    for folder in contents.load_folder(directory, &TestId::default())? {
        contents.load_folder(&folder, &TestId::from_folder(file_name(&folder)))?;
    }
    Ok(contents)
}

impl Contents {
    /// Gives the folders that it has met.
    fn load_folder(&mut self, folder: &Path, test: &TestId) -> Result<Vec<PathBuf>, String> {
        let listing = list(folder).map_err(|error| format!("cannot read {}: {error}", folder.display()));
        let Listing { files, folders } = listing?;
        for path in files {
            match read(&path, folder) {
                Ok(recording) => self.tests.entry(test.clone()).or_default().push(Stored { path, recording }),
                Err(Unreadable::Foreign) if !names::is_recording_name(file_name(&path)) => {}
                Err(Unreadable::Foreign) => {
                    self.broken.push(format!(
                        "{}: missing field `staleway_format_version` at line 1",
                        path.display()
                    ));
                }
                Err(Unreadable::Broken(cause)) => self.broken.push(format!("{}: {cause}", path.display())),
                Err(Unreadable::OtherVersion(cause)) => return Err(format!("{}: {cause}", path.display())),
            }
        }
        Ok(folders)
    }
}

#[derive(Default)]
struct Listing {
    files: Vec<PathBuf>,
    folders: Vec<PathBuf>,
}

/// Leaves out hidden names, such as those of editors' lock files.
fn list(folder: &Path) -> io::Result<Listing> {
    let mut listing = Listing::default();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let path = entry.path();
        if file_name(&path).starts_with('.') {
            continue;
        }
        if entry.file_type()?.is_dir() {
            listing.folders.push(path);
        } else if file_name(&path).ends_with(".json") {
            listing.files.push(path);
        }
    }
    // A shorter name goes first, so that `-9` comes before `-10`.
    listing.files.sort_by_cached_key(|path| (path.as_os_str().len(), path.as_os_str().to_owned()));
    listing.folders.sort();
    Ok(listing)
}

fn read(path: &Path, folder: &Path) -> Result<Recording, Unreadable> {
    let bytes = fs::read(path).map_err(|error| Unreadable::Broken(error.to_string()))?;
    let text = str::from_utf8(&bytes).map_err(|error| {
        let line = bytes.iter().take(error.valid_up_to()).filter(|byte| **byte == b'\n').count() + 1;
        Unreadable::Broken(format!("it is not UTF-8 at line {line}; save it as UTF-8"))
    })?;
    let recording = format::read(text.trim_start_matches('\u{feff}'), folder)?;
    for body_file in body_files(&recording) {
        // A link could lead anywhere.
        if !fs::symlink_metadata(body_file).is_ok_and(|metadata| metadata.is_file()) {
            let name = file_name(body_file);
            let line = text.lines().position(|line| line.contains(name)).unwrap_or(0) + 1;
            return Err(Unreadable::Broken(format!(
                "its body {name} is missing, or no plain file, at line {line}"
            )));
        }
    }
    Ok(recording)
}

/// The large bodies that lie beside a stored recording.
pub fn body_files(recording: &Recording) -> impl Iterator<Item = &Path> {
    recording.bodies().filter_map(|body| match body {
        Body::File(BodyFile::Stored(path)) => Some(path.as_path()),
        _ => None,
    })
}

pub fn file_name(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}

/// Writes a temporary file and renames it, so that `path` has either its old content or all of the new.
pub fn write_whole(path: &Path, mut content: impl Read) -> io::Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    // The umask applies, as it does to any file of the project.
    let permissions = Permissions::from_mode(0o666);
    let mut file =
        tempfile::Builder::new().prefix(".staleway-").permissions(permissions).tempfile_in(folder)?;
    io::copy(&mut content, file.as_file_mut())?;
    file.persist(path)?;
    Ok(())
}
