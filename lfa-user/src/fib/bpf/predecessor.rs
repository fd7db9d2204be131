//! The maps of a program that an earlier process left on the ports.

use std::{os::fd::AsFd, time::Duration};

use anyhow::{Context, Result};
use aya::{
    maps::{HashMap, Map, MapData, MapInfo},
    programs::{ProgramInfo, loaded_programs},
};
use lfa_common::{
    index::Key,
    session::{self, Sessions},
};

use super::{
    Attachments, dispatcher,
    mapping::{Mapping, Shared, SharedSessions},
};
use crate::kernel::bpf;

/// What a predecessor knew is believed for this long after its lease has ended.
pub const TRUSTED_FOR: Duration = Duration::from_secs(60);

/// Another build may have made it, so a map's name and size are all that tell of its layout.
pub struct Predecessor(Vec<MapInfo>);

impl Predecessor {
    /// There are several after a start that ended halfway.
    pub fn all(attachments: &Attachments) -> Vec<Self> {
        let forwarder = |program: ProgramInfo| -> Option<ProgramInfo> {
            // Earlier releases have the forwarder itself on the ports.
            let Some(table) = dispatcher::table(&program) else { return Some(program) };
            let id: u32 = bpf::first_program(table.fd().as_fd())?;
            loaded_programs().flatten().find(|program| program.id() == id)
        };
        let all = attachments.programs().filter_map(forwarder);
        all.map(|forwarder| Self(dispatcher::maps(&forwarder))).collect()
    }

    fn find(&self, name: &str) -> Option<&MapInfo> {
        self.0.iter().find(|map| map.name_as_str() == Some(name))
    }

    /// In every build, the first word is the end of the lease.
    pub fn board(&self) -> Result<Mapping> {
        map(self.find("BOARD").context("it has no board")?)
    }

    /// Has it pass everything to the kernel from now on, unless its lease ends at `spared`.
    pub(super) fn end_lease(&self, spared: u64) {
        let Ok(board) = self.board() else { return };
        board
            .words()
            .first()
            .filter(|end| end.get() != spared)
            .into_iter()
            .for_each(|end| end.set(0));
    }

    /// None if it has no table of this build's version.
    pub fn sessions(&self) -> Result<Option<SharedSessions>> {
        let found: Option<&MapInfo> = self
            .find(session::MAP)
            .filter(|table| table.value_size() as usize == size_of::<Sessions>());
        // SAFETY: the table is made of words, and the mapping has its size.
        found.map(|table| Ok(unsafe { Shared::of(map(table)?) })).transpose()
    }

    pub fn index(&self) -> Result<Vec<(Key, u32)>> {
        let id: u32 = self.find("INDEX").context("it has no index")?.id();
        let index: HashMap<MapData, Key, u32> = Map::HashMap(MapData::from_id(id)?).try_into()?;
        Ok(index.iter().collect::<Result<_, _>>()?)
    }
}

fn map(array: &MapInfo) -> Result<Mapping> {
    Ok(Mapping::of(array.fd()?.as_fd(), array.value_size() as usize)?)
}
