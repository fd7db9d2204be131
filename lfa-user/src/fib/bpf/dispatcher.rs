//! The small program that is on the ports, and the table by which it jumps to the forwarder.
//!
//! Some drivers reset a port whose program is replaced. So a successor keeps this one if it is the
//! same as its own, and a new forwarder takes only a write to the table.
//!
//! The kernel empties the table once nothing has it open or pinned, and then all traffic passes to
//! the kernel. Between two processes, it is held by its pin, by the lease's watcher or by systemd.

use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use aya::{
    Ebpf, EbpfLoader,
    maps::{Map, MapData, MapInfo, ProgramArray},
    programs::{ProgramInfo, Xdp},
};
use aya_obj::programs::XdpAttachType;

use super::attachments::{Attachments, PROGRAM};

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("LFA_DISPATCHER_OBJECT"));
pub(super) const TABLE: &str = "FORWARDER";

pub struct Dispatcher {
    pub(super) program: Xdp,
    pub(super) table: MapData,
    /// A predecessor's forwarder may be in the table.
    pub(super) is_inherited: bool,
}

/// The maps that a program uses.
pub(super) fn maps(program: &ProgramInfo) -> Vec<MapInfo> {
    program.map_ids().into_iter().flatten().flatten().flat_map(MapInfo::from_id).collect()
}

pub(super) fn table(program: &ProgramInfo) -> Option<MapData> {
    let found = maps(program).into_iter().find(|map| map.name_as_str() == Some(TABLE));
    MapData::from_id(found?.id()).ok()
}

impl Dispatcher {
    /// The one that is on the ports already, or else a new one.
    pub(super) fn load(attachments: &mut Attachments) -> Result<Self> {
        let mut ebpf: Ebpf = EbpfLoader::new().btf(None).load(OBJECT)?;
        let fresh: &mut Xdp =
            ebpf.program_mut(PROGRAM).context("the object has no program")?.try_into()?;
        fresh.load().context("the kernel refused the XDP program; lfa needs Linux 6.1 or later")?;
        let fresh: ProgramInfo = fresh.info()?;
        let same: Option<ProgramInfo> = attachments.programs().find(|old| old.tag() == fresh.tag());
        let (is_inherited, info): (bool, ProgramInfo) = (same.is_some(), same.unwrap_or(fresh));
        let table: MapData = table(&info).context("the XDP program has no table")?;
        attachments.settle_on(info.id());
        let program: Xdp = Xdp::from_program_info(info, PROGRAM.into(), XdpAttachType::Interface)?;
        Ok(Self { program, table, is_inherited })
    }

    /// Every port's next packet meets this forwarder.
    pub(super) fn lead_to(&self, forwarder: &Xdp) -> Result<()> {
        let table: Map = Map::ProgramArray(MapData::from_fd(self.as_fd().try_clone_to_owned()?)?);
        Ok(ProgramArray::try_from(table)?.set(0, forwarder.fd()?, 0)?)
    }
}

/// The table's.
impl AsFd for Dispatcher {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.table.fd().as_fd()
    }
}
