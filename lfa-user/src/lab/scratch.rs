//! A lab's directories. Each has a file that is locked while the lab lives, which tells it from what a
//! killed lab has left.

use std::{
    env,
    fs::{self, File, TryLockError},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use rustix::process::geteuid;
use tempfile::TempDir;

const PREFIX: &str = "lfa-lab-";
const LOCK: &str = "lab.lock";

/// Marks a new directory as in use, for as long as any process has the file open.
pub fn claim(directory: &Path) -> Result<File> {
    let file: File = File::create_new(directory.join(LOCK))?;
    file.lock()?;
    Ok(file)
}

/// None unless it is a directory of this user's labs.
pub fn is_in_use(directory: &Path) -> Option<bool> {
    let metadata = fs::symlink_metadata(directory).ok();
    metadata.filter(|metadata| metadata.is_dir() && metadata.uid() == geteuid().as_raw())?;
    let file: File = File::open(directory.join(LOCK)).ok()?;
    Some(matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// Returns once its lab has ended.
pub fn outlive(directory: &Path) {
    File::open(directory.join(LOCK)).and_then(|file| file.lock_shared()).ok();
}

/// All that is in a directory, in order.
pub fn entries(parent: &Path) -> Vec<PathBuf> {
    let mut all: Vec<PathBuf> =
        fs::read_dir(parent).into_iter().flatten().flatten().map(|it| it.path()).collect();
    all.sort();
    all
}

/// The directories of labs that were killed: kept ones in `labs`, and others among the temporary files.
pub fn leftovers(labs: &Path) -> Vec<PathBuf> {
    let is_named = |path: &PathBuf| {
        path.file_name().is_some_and(|it| it.to_string_lossy().starts_with(PREFIX))
    };
    let temporary = entries(&env::temp_dir()).into_iter().filter(is_named);
    entries(labs)
        .into_iter()
        .chain(temporary)
        .filter(|path| is_in_use(path) == Some(false))
        .collect()
}

pub struct Scratch {
    directory: TempDir,
    _lock: File,
}

impl Scratch {
    pub fn new() -> Result<Self> {
        let directory: TempDir =
            TempDir::with_prefix(PREFIX).context("cannot create a temporary directory")?;
        Ok(Self { _lock: claim(directory.path())?, directory })
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }
}
