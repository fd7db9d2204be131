//! The directory that names one router: its lock, its control socket, and what it knows of its
//! neighbours.

use std::{
    collections::BTreeMap,
    fs::{self, DirBuilder, File, TryLockError},
    io,
    os::{
        fd::AsRawFd,
        unix::{
            ffi::OsStrExt,
            fs::{DirBuilderExt, PermissionsExt},
            net::{UnixListener, UnixStream},
        },
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};

use crate::{adjacency::Memory, fib::linux::IdRange, model::LinkName};

const SOCKET: &str = "control.sock";
const VRFS: &str = "vrf";
const MEMORIES: &str = "adjacencies.json";

/// FNV-1a, which unlike the standard hasher is the same in every release.
pub fn stable_hash(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

/// The ids of the router with this state directory, for its nexthop objects and routing tables.
pub fn ids(state: &Path) -> IdRange {
    let path: PathBuf = fs::canonicalize(state).unwrap_or_else(|_| state.to_owned());
    IdRange::new(stable_hash(path.as_os_str().as_bytes()))
}

/// The state directory of a VRF's router, inside that of the default VRF's.
pub fn of_vrf(state: &Path, name: &str) -> PathBuf {
    state.join(VRFS).join(name)
}

/// All such directories.
pub fn of_vrfs(state: &Path) -> Vec<PathBuf> {
    fs::read_dir(state.join(VRFS))
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
        .collect()
}

/// The socket's path by way of the open directory, which is short enough however deep that lies.
pub fn socket_path(directory: &File) -> PathBuf {
    format!("/proc/self/fd/{}/{SOCKET}", directory.as_raw_fd()).into()
}

pub fn connect(path: &Path) -> io::Result<UnixStream> {
    UnixStream::connect(socket_path(&File::open(path)?))
}

/// The directory, held against other routers. Dropping it removes what was put there.
pub struct StateDir {
    path: PathBuf,
    directory: File,
    created: bool,
}

impl StateDir {
    pub fn lock(path: &Path) -> Result<Self> {
        let unusable = || {
            format!(
                "cannot use the state directory {}; choose another with --state",
                path.display()
            )
        };
        let created: bool = !path.exists();
        DirBuilder::new().recursive(true).mode(0o700).create(path).with_context(unusable)?;
        let directory: File = File::open(path).with_context(unusable)?;
        match directory.try_lock() {
            Ok(()) => Ok(Self {
                path: fs::canonicalize(path).with_context(unusable)?,
                directory,
                created,
            }),
            Err(TryLockError::WouldBlock) => bail!(
                "another lfa is running with the state directory {}; stop it with `lfa detach`, or choose another --state",
                path.display()
            ),
            Err(TryLockError::Error(error)) => Err(error).with_context(unusable),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn ids(&self) -> IdRange {
        ids(&self.path)
    }

    /// Only a predecessor that still forwards has any to leave. Unreadable ones cost only damping.
    pub fn memories(&self, has_predecessor: bool) -> Memories {
        let path: PathBuf = self.path.join(MEMORIES);
        let saved = fs::read(&path).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        let mut memories: Memories = Memories { path, saved: saved.unwrap_or_default() };
        if !has_predecessor {
            memories.save(BTreeMap::new());
        }
        memories
    }

    pub fn forget(&self) {
        fs::remove_file(self.path.join(MEMORIES)).ok();
        fs::remove_dir(self.path.join(VRFS)).ok();
    }

    pub fn listen(&self) -> Result<UnixListener> {
        let socket: PathBuf = socket_path(&self.directory);
        // A crashed router leaves its socket behind.
        fs::remove_file(&socket).ok();
        let bind = || -> io::Result<UnixListener> {
            let listener: UnixListener = UnixListener::bind(&socket)?;
            fs::set_permissions(&socket, fs::Permissions::from_mode(0o600))?;
            listener.set_nonblocking(true)?;
            Ok(listener)
        };
        bind().with_context(|| format!("cannot create {}", self.path.join(SOCKET).display()))
    }
}

/// The links and neighbours that are down or damped, for a successor.
pub struct Memories {
    path: PathBuf,
    pub saved: BTreeMap<LinkName, Memory>,
}

impl Memories {
    /// A failure, as when the disk is full, leaves none rather than old ones.
    pub fn save(&mut self, memories: BTreeMap<LinkName, Memory>) {
        if std::mem::replace(&mut self.saved, memories) == self.saved {
            return;
        }
        let aside: PathBuf = self.path.with_extension("new");
        let write = || {
            fs::write(&aside, serde_json::to_vec(&self.saved)?)
                .and_then(|()| fs::rename(&aside, &self.path))
        };
        if self.saved.is_empty() || write().is_err() {
            [&aside, &self.path].into_iter().for_each(|path| drop(fs::remove_file(path)));
        }
    }
}

impl Drop for StateDir {
    fn drop(&mut self) {
        // Either may be gone already, or the directory hold someone else's files.
        fs::remove_file(self.path.join(SOCKET)).ok();
        if self.created {
            fs::remove_dir(&self.path).ok();
        }
    }
}
