//! Mounts. A private one is mounted nowhere, and lasts as long as its descriptor.
//!
//! After `nsenter --net`, `/sys` still shows the interfaces of the old namespace, and
//! `ip netns exec` hides `/sys/fs/bpf`. A private mount depends on neither.

use std::{
    fs, io,
    os::fd::{AsRawFd, OwnedFd},
    path::{Path, PathBuf},
};

use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, MountFlags, UnmountFlags, fsconfig_create, fsmount,
    fsopen,
};

pub struct PrivateMount(OwnedFd);

impl PrivateMount {
    pub fn new(file_system: &str) -> io::Result<Self> {
        let context: OwnedFd = fsopen(file_system, FsOpenFlags::FSOPEN_CLOEXEC)?;
        fsconfig_create(&context)?;
        Ok(Self(fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?))
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        format!("/proc/self/fd/{}/{relative}", self.0.as_raw_fd()).into()
    }
}

pub fn is_bpf(path: &Path) -> bool {
    rustix::fs::statfs(path).is_ok_and(|found| found.f_type as u32 == libc::BPF_FS_MAGIC as u32)
}

pub fn mount_bpf(path: &Path) -> io::Result<()> {
    fs::create_dir_all(path)?;
    Ok(rustix::mount::mount(
        "lfa",
        path,
        "bpf",
        MountFlags::NOSUID | MountFlags::NODEV,
        c"mode=0700",
    )?)
}

pub fn unmount(path: &Path) -> io::Result<()> {
    Ok(rustix::mount::unmount(path, UnmountFlags::DETACH)?)
}

/// Whether this process's mounts may end with it: its parent cannot be seen to share them, or
/// some earlier ancestor is seen not to.
pub fn has_own_namespace() -> bool {
    let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/mnt")).ok();
    let parent = |process: &String| -> Option<String> {
        let status: String = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
        Some(status.lines().find_map(|line| line.strip_prefix("PPid:"))?.trim().to_owned())
    };
    let line: Vec<PathBuf> = std::iter::successors(Some("self".to_owned()), parent)
        .map_while(|process| namespace(&process))
        .collect();
    line.len() < 2 || line.iter().any(|other| *other != line[0])
}
