//! Array maps as shared memory.

use std::{
    io,
    marker::PhantomData,
    ops::Deref,
    os::fd::{AsFd, AsRawFd, BorrowedFd},
    sync::Arc,
};

use anyhow::{Context, Result, bail};
use aya::{Ebpf, maps::Map};
use lfa_common::{board::Board, session::Sessions, word::Word};
use memmap2::{MmapOptions, MmapRaw};

pub(super) fn take_map(ebpf: &mut Ebpf, name: &str) -> Result<Map> {
    ebpf.take_map(name).with_context(|| format!("the XDP object has no map {name}"))
}

pub struct Mapping(MmapRaw);

impl Mapping {
    pub fn new(ebpf: &Ebpf, name: &str, bytes: usize) -> Result<Self> {
        let Some(Map::Array(map)) = ebpf.map(name) else {
            bail!("the XDP object has no array {name}")
        };
        Self::of(map.fd().as_fd(), bytes)
            .with_context(|| format!("cannot map the BPF array {name} into memory"))
    }

    pub(super) fn of(array: BorrowedFd<'_>, bytes: usize) -> io::Result<Self> {
        MmapOptions::new().len(bytes).map_raw(array.as_raw_fd()).map(Self)
    }

    pub fn words(&self) -> &[Word] {
        // SAFETY: the mapping is page-aligned, lives as long as `self`, and is only ever accessed
        // in whole words.
        unsafe {
            std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / size_of::<Word>())
        }
    }
}

/// A map's content, for any thread to write to.
pub struct Shared<T>(Arc<Mapping>, PhantomData<T>);

pub type SharedBoard = Shared<Board>;
pub type SharedSessions = Shared<Sessions>;

impl<T> Shared<T> {
    /// # Safety
    ///
    /// `T` must be made of words.
    pub(super) unsafe fn new(ebpf: &Ebpf, name: &str) -> Result<Self> {
        Ok(Self(Arc::new(Mapping::new(ebpf, name, size_of::<T>())?), PhantomData))
    }

    /// # Safety
    ///
    /// `T` must be made of words, and the mapping must hold a whole one.
    pub(super) unsafe fn of(mapping: Mapping) -> Self {
        Self(Arc::new(mapping), PhantomData)
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: `new` mapped a whole one, which is made of words and valid with any content.
        unsafe { &*self.0.words().as_ptr().cast() }
    }
}
