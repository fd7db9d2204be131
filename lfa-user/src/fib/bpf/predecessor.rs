//! The maps of a program that an earlier process left on the ports, for reading.

use std::os::fd::AsFd;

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
    Attachments,
    mapping::{Mapping, Shared, SharedSessions},
};

/// Another build may have made it, so a map's name and size are all that tell of its layout.
pub struct Predecessor(Vec<MapInfo>);

impl Predecessor {
    /// There are several after a start that ended halfway.
    pub fn all(attachments: &Attachments) -> Vec<Self> {
        let maps = |program: ProgramInfo| -> Option<Self> {
            let ids: Vec<u32> = program.map_ids().ok()??;
            Some(Self(ids.into_iter().flat_map(MapInfo::from_id).collect()))
        };
        let loaded = loaded_programs().flatten();
        loaded.filter(|program| attachments.has_program(program.id())).filter_map(maps).collect()
    }

    fn find(&self, name: &str) -> Option<&MapInfo> {
        self.0.iter().find(|map| map.name_as_str() == Some(name))
    }

    /// In every build, the first word is the end of the lease.
    pub fn board(&self) -> Result<Mapping> {
        map(self.find("BOARD").context("it has no board")?)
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
