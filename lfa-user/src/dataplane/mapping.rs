//! Array maps as shared memory.

use std::{
    ops::Deref,
    os::fd::{AsFd, AsRawFd},
    sync::Arc,
};

use anyhow::{Context, Result, bail};
use aya::{Ebpf, maps::Map};
use lfa_common::{board::Board, word::Word};
use memmap2::{MmapOptions, MmapRaw};

pub struct Mapping(MmapRaw);

impl Mapping {
    pub fn new(ebpf: &Ebpf, name: &str, bytes: usize) -> Result<Self> {
        let Some(Map::Array(map)) = ebpf.map(name) else {
            bail!("the XDP object has no array {name}")
        };
        let mapped = MmapOptions::new().len(bytes).map_raw(map.fd().as_fd().as_raw_fd());
        Ok(Self(mapped.with_context(|| format!("cannot map the BPF array {name} into memory"))?))
    }

    pub fn words(&self) -> &[Word] {
        // SAFETY: the mapping is page-aligned, lives as long as `self`, and is only ever accessed
        // in whole words.
        unsafe {
            std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / size_of::<Word>())
        }
    }
}

/// The board, for any thread to write to.
#[derive(Clone)]
pub struct SharedBoard(Arc<Mapping>);

impl SharedBoard {
    pub(super) fn new(ebpf: &Ebpf) -> Result<Self> {
        Ok(Self(Arc::new(Mapping::new(ebpf, "BOARD", size_of::<Board>())?)))
    }
}

impl Deref for SharedBoard {
    type Target = Board;

    fn deref(&self) -> &Board {
        // SAFETY: `new` mapped a whole board, which is made of words and valid with any content.
        unsafe { &*self.0.words().as_ptr().cast() }
    }
}
