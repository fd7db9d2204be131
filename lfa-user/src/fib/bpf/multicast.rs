//! The maps of multicast trees.

use anyhow::{Context, Result};
use aya::{
    Ebpf,
    maps::{ArrayOfMaps, DevMap, HashMap, Map, MapData},
};
use aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_DEVMAP;
use lfa_common::multicast::{Key, MAX_OUTPUTS, MAX_PORTS, MAX_TREES, OutputSlot, TreeSlot};

use super::mapping::{Shared, take_map};

pub type SharedOutputs = Shared<[OutputSlot; MAX_OUTPUTS]>;

pub struct MulticastMaps {
    pub trees: Shared<[TreeSlot; MAX_TREES]>,
    pub outputs: SharedOutputs,
    index: HashMap<MapData, Key, u32>,
    fanouts: ArrayOfMaps<MapData, MapData>,
}

impl MulticastMaps {
    pub(super) fn new(ebpf: &mut Ebpf) -> Result<Self> {
        // SAFETY: both are made of words.
        let (trees, outputs) =
            unsafe { (Shared::new(ebpf, "TREES")?, Shared::new(ebpf, "OUTPUTS")?) };
        let (index, fanouts) =
            (take_map(ebpf, "TREE_INDEX")?.try_into()?, take_map(ebpf, "FANOUTS")?.try_into()?);
        Ok(Self { trees, outputs, index, fanouts })
    }

    pub fn index(&mut self, key: Key, slot: Option<u16>) -> Result<()> {
        match slot {
            Some(slot) => self.index.insert(key, u32::from(slot), 0),
            None => self.index.remove(&key),
        }
        .context("cannot write the index of trees")
    }

    /// Gives an output the ports that XDP broadcasts to.
    pub fn set_fanout(&mut self, output: u16, ports: &[u32]) -> Result<()> {
        let shape =
            aya_obj::Map::new_from_params(BPF_MAP_TYPE_DEVMAP as u32, 4, 8, MAX_PORTS as u32, 0);
        let mut data: Map = Map::DevMap(MapData::create(shape, "fanout", None)?);
        let mut devices: DevMap<&mut MapData> = DevMap::try_from(&mut data)?;
        (0..).zip(ports).try_for_each(|(at, &port)| devices.set(at, port, None, 0))?;
        let Map::DevMap(data) = data else { unreachable!("it was made as one") };
        Ok(self.fanouts.set(output.into(), &data, 0)?)
    }
}
