//! The directory that names one router: its lock and its control socket.

use std::{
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

use super::own::IdRange;

const SOCKET: &str = "control.sock";

/// FNV-1a, which unlike the standard hasher is the same in every release.
pub fn stable_hash(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

/// The socket's path by way of the open directory, which is short enough however deep that lies.
fn socket_path(directory: &File) -> PathBuf {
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
        IdRange::new(stable_hash(self.path.as_os_str().as_bytes()))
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

impl Drop for StateDir {
    fn drop(&mut self) {
        // Either may be gone already, or the directory hold someone else's files.
        fs::remove_file(self.path.join(SOCKET)).ok();
        if self.created {
            fs::remove_dir(&self.path).ok();
        }
    }
}
