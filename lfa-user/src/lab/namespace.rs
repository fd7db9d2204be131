//! Network namespaces without a name, which the kernel removes when their holder ends.

use std::{
    fs::File,
    os::fd::{AsFd, AsRawFd, RawFd},
    path::{Path, PathBuf},
    process, thread,
};

use anyhow::{Context, Result};
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

use crate::kernel::netlink::Netlink;

const OWN: &str = "/proc/thread-self/ns/net";

pub struct Namespace(File);

impl Namespace {
    pub fn new() -> Result<Self> {
        let create = || -> std::io::Result<File> {
            // SAFETY: only the network namespace is unshared, not the table of descriptors.
            unsafe { unshare_unsafe(UnshareFlags::NEWNET) }?;
            File::open(OWN)
        };
        let created = thread::spawn(create).join().expect("a panic ends the process");
        Ok(Self(created.context("cannot create a network namespace")?))
    }

    /// One that another process holds.
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self(
            File::open(path)
                .with_context(|| format!("cannot open the namespace {}", path.display()))?,
        ))
    }

    /// By which another process can open it, as long as this one holds it.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", process::id(), self.fd()).into()
    }

    /// Does `work` inside. Sockets and processes that it makes stay there.
    pub fn enter<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let home: File = File::open(OWN)?;
        move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network))?;
        let outcome: Result<T> = work();
        move_into_link_name_space(home.as_fd(), Some(LinkNameSpaceType::Network))?;
        outcome
    }

    pub fn netlink(&self) -> Result<Netlink> {
        self.enter(|| Ok(Netlink::route()?))
    }

    pub fn fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
