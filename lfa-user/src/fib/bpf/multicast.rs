//! The maps of multicast trees.

use anyhow::{Context, Result};
use aya::{
    Ebpf,
    maps::{ArrayOfMaps, DevMap, HashMap, LpmTrie, Map, MapData, lpm_trie},
};
use aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_DEVMAP;
use ipnet::IpNet;
use lfa_common::multicast::{Key, MAX_OUTPUTS, MAX_PORTS, MAX_SLOTS, OutputSlot, TreeSlot};

use super::{
    keys::address_words,
    mapping::{Shared, take_map},
};

pub type SharedOutputs = Shared<[OutputSlot; MAX_OUTPUTS]>;

pub struct MulticastMaps {
    pub trees: Shared<[TreeSlot; MAX_SLOTS]>,
    pub outputs: SharedOutputs,
    index: HashMap<MapData, Key, u32>,
    ranges: LpmTrie<MapData, [u32; 4], u32>,
    fanouts: ArrayOfMaps<MapData, MapData>,
}

impl MulticastMaps {
    pub(super) fn new(ebpf: &mut Ebpf) -> Result<Self> {
        // SAFETY: both are made of words.
        let (trees, outputs) =
            unsafe { (Shared::new(ebpf, "TREES")?, Shared::new(ebpf, "OUTPUTS")?) };
        let (index, fanouts) =
            (take_map(ebpf, "TREE_INDEX")?.try_into()?, take_map(ebpf, "FANOUTS")?.try_into()?);
        Ok(Self { trees, outputs, index, ranges: take_map(ebpf, "RANGES")?.try_into()?, fanouts })
    }

    pub fn index(&mut self, key: Key, slot: Option<u16>) -> Result<()> {
        match slot {
            Some(slot) => self.index.insert(key, u32::from(slot), 0),
            None => self.index.remove(&key),
        }
        .context("cannot write the index of trees")
    }

    pub fn index_range(&mut self, groups: IpNet, slot: Option<u16>) -> Result<()> {
        let key: lpm_trie::Key<[u32; 4]> =
            lpm_trie::Key::new(groups.prefix_len().into(), address_words(groups.addr()));
        match slot {
            Some(slot) => self.ranges.insert(&key, u32::from(slot), 0),
            None => self.ranges.remove(&key),
        }
        .context("cannot write the index of groups with an RP")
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
