//! File systems that are mounted nowhere, and last as long as their descriptor.
//!
//! After `nsenter --net`, `/sys` still shows the interfaces of the old namespace, and
//! `ip netns exec` hides `/sys/fs/bpf`. A private mount depends on neither.

use std::{
    io,
    os::fd::{AsRawFd, OwnedFd},
    path::PathBuf,
};

use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};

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
