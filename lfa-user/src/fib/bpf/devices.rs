//! The devices behind each link, and the way for packets to read their carrier.

use std::{collections::BTreeMap, sync::OnceLock};

use anyhow::{Context, Result, anyhow, ensure};
use aya::{
    Ebpf, EbpfLoader, Pod,
    maps::{DevMap, MapData},
    programs::{TestRun, TestRunOptions, Xdp},
};
use lfa_common::{
    board::{Board, LinkSlot},
    device::{self, Access, Bits, CAST_PLACEHOLDER, LAYERS, Located, MEMBERS, MORE, Reader},
};
use netlink_packet_route::link::InfoKind;
use tracing::debug;

use super::mapping::take_map;
use crate::kernel::{
    btf::{self, Types},
    mounts::PrivateMount,
    netlink::Netlink,
    nic::Offloads,
    system::System,
};

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("LFA_LOCATE_OBJECT"));
pub(super) const MAP: &str = "DEVICES";
pub(super) const TC_MAP: &str = "TC_DEVICES";
const LOOPBACK: u32 = 1;
/// `NETDEV_ALIGN`: a driver's private data follows its `net_device` at a multiple of this.
const DEVICE_ALIGNMENT: u32 = 32;

#[derive(Clone, Copy, Default)]
#[repr(transparent)]
pub(super) struct Plain<T>(pub T);

// SAFETY: it has no padding, and is only ever turned into bytes.
unsafe impl Pod for Plain<Access> {}
// SAFETY: it is made of integers, with no padding.
unsafe impl bytemuck::Pod for Plain<Located> {}
// SAFETY: as above.
unsafe impl bytemuck::Zeroable for Plain<Located> {}

/// How the programs read this kernel's memory.
#[derive(Clone, Copy, Default)]
pub(super) struct Reading {
    access: Plain<Access>,
    /// The type id of `bpf_rdonly_cast`.
    cast: Option<u32>,
}

impl Reading {
    /// By the kfunc if the kernel has it, and by the helper.
    fn candidates(types: &Types<'_>) -> Result<(Option<Self>, Self)> {
        let (device_type, device_size): (u32, u32) = types.structure("net_device")?;
        let skb_bits = |member: &str, width: u32| {
            types.bit_offset("sk_buff", member).map(|offset| Bits::new(offset, width))
        };
        let access: Access = Access {
            reader: Reader::Helper,
            memory: Reader::Helper,
            device_type,
            features: types.offset("net_device", "features")?,
            wanted_features: types.offset("net_device", "wanted_features")?,
            private: device_size.next_multiple_of(DEVICE_ALIGNMENT),
            state: types.offset("net_device", "state")?,
            ifindex: types.offset("net_device", "ifindex")?,
            entry_device: types.offset("bpf_dtab_netdev", "dev")?,
            entry_value: types.offset("bpf_dtab_netdev", "val")?,
            buffer_size: types.structure("xdp_buff")?.1,
            buffer_start: types.offset("xdp_buff", "data_hard_start")?,
            skb_head: types.offset("sk_buff", "head")?,
            buffer_data: types.offset("xdp_buff", "data")?,
            skb_data: types.offset("sk_buff", "data")?,
            skb_checksum: types.offset("sk_buff", "csum_start")?,
            // Before Linux 6.2, a tag that was taken away leaves its protocol behind.
            skb_tag: skb_bits("vlan_present", 1).or_else(|_| skb_bits("vlan_proto", 16))?,
            skb_transport_hash: skb_bits("l4_hash", 1)?,
            skb_unfinished: skb_bits("ip_summed", 2)?,
            // A kernel without SCTP may lack it.
            skb_crc: skb_bits("csum_not_inet", 1).unwrap_or_default(),
        };
        let kfunc: Option<Self> = types.function("bpf_rdonly_cast").map(|id| Self {
            access: Plain(Access { reader: Reader::Kfunc, memory: Reader::Kfunc, ..access }),
            cast: Some(id),
        });
        Ok((kfunc, Self { access: Plain(access), cast: None }))
    }

    pub fn reader(&self) -> Reader {
        self.access.0.reader
    }

    /// Packets read no carrier, since the controller polls it.
    pub fn leave_carrier(&mut self) {
        self.access.0.reader = Reader::None;
    }

    /// Loads an object's maps, with its programs set to read in this way.
    pub fn load<'a>(&'a self, mut loader: EbpfLoader<'a>, object: &[u8]) -> Result<Ebpf> {
        // A call instruction. With 2 for its source register, it calls a kfunc.
        let call = |source: u8, id: i32| {
            let registers: u8 = if cfg!(target_endian = "little") { source << 4 } else { source };
            let [a, b, c, d]: [u8; 4] = id.to_ne_bytes();
            u64::from_ne_bytes([0x85, registers, 0, 0, a, b, c, d])
        };
        let mut words: Vec<u64> = vec![0; object.len().div_ceil(size_of::<u64>())];
        bytemuck::cast_slice_mut(&mut words)[..object.len()].copy_from_slice(object);
        if let Some(id) = self.cast {
            let calls = words.iter_mut().filter(|word| **word == call(0, CAST_PLACEHOLDER));
            calls.for_each(|word| *word = call(2, id as i32));
        }
        loader.btf(None).override_global("ACCESS", &self.access, true);
        Ok(loader.load(&bytemuck::cast_slice(&words)[..object.len()])?)
    }
}

/// The program that finds a device's address.
pub(super) struct Locator {
    ebpf: Ebpf,
    map: DevMap<MapData>,
    pub reading: Reading,
}

impl Locator {
    /// With the cheapest way to read that works. The error says why none does.
    pub fn load(maps: &PrivateMount) -> Result<Self> {
        static CANDIDATES: OnceLock<(Option<Reading>, Reading)> = OnceLock::new();
        let (kfunc, helper): (Option<Reading>, Reading) = match CANDIDATES.get() {
            Some(&known) => known,
            None => {
                btf::with_types(Reading::candidates).map(|it| *CANDIDATES.get_or_init(|| it))?
            }
        };
        let cheapest: Option<Self> = kfunc.and_then(|kfunc| Self::try_reading(maps, kfunc).ok());
        cheapest.map_or_else(|| Self::try_reading(maps, helper), Ok)
    }

    fn try_reading(maps: &PrivateMount, reading: Reading) -> Result<Self> {
        let mut loader: EbpfLoader<'_> = EbpfLoader::new();
        loader.map_pin_path(MAP, maps.path(MAP));
        let mut ebpf: Ebpf = reading.load(loader, OBJECT)?;
        Self::program(&mut ebpf)?.load().map_err(|error| {
            debug!("{:?} is refused: {error:#}", reading.reader());
            anyhow!("the kernel does not let XDP programs read its memory, as under lockdown")
        })?;
        let map: DevMap<MapData> = take_map(&mut ebpf, MAP)?.try_into()?;
        let mut locator: Self = Self { ebpf, map, reading };
        locator.look_at(LOOPBACK, false).map(|_| locator)
    }

    fn program(ebpf: &mut Ebpf) -> Result<&mut Xdp> {
        Ok(ebpf.program_mut("lfa_locate").context("the object has no program")?.try_into()?)
    }

    /// Locates a device that is behind no link.
    fn look_at(&mut self, ifindex: u32, is_veth: bool) -> Result<Located> {
        let key: u32 = device::key(LinkSlot::DEAD, 0);
        self.map.set(key, ifindex, None, 0)?;
        self.locate(key, ifindex, is_veth)
    }

    fn locate(&mut self, key: u32, ifindex: u32, is_veth: bool) -> Result<Located> {
        let question: Plain<Located> =
            Plain(Located { key, is_veth: is_veth.into(), ..Located::default() });
        let mut answer: Plain<Located> = question;
        let options: TestRunOptions<'_> = TestRunOptions {
            data_in: Some(bytemuck::bytes_of(&question)),
            data_out: Some(bytemuck::bytes_of_mut(&mut answer)),
            ..TestRunOptions::new()
        };
        Self::program(&mut self.ebpf)?
            .test_run(options)
            .context("the kernel runs no XDP program on request")?;
        ensure!(
            answer.0.ifindex == u64::from(ifindex),
            "the kernel's devices are not where its BTF says"
        );
        Ok(answer.0)
    }
}

/// Reads the offloads of veths' peers. A peer is mostly in another namespace, where ethtool cannot
/// reach it.
#[derive(Default)]
pub struct Peers(Option<(Locator, Netlink)>);

impl Peers {
    pub fn open() -> Self {
        let locator = PrivateMount::new("bpf").ok().and_then(|maps| Locator::load(&maps).ok());
        Self(locator.zip(Netlink::route().ok()))
    }

    /// Whether the kernel lets programs read its memory. If not, no peer's offloads are known.
    pub fn reads_memory(&self) -> bool {
        self.0.is_some()
    }

    /// By the ifindex of the veth on this side.
    pub fn offloads(&mut self, system: &System) -> BTreeMap<u32, Offloads> {
        let Some((locator, socket)) = &mut self.0 else { return BTreeMap::new() };
        let read = |ifindex: u32| {
            let found: Located =
                locator.look_at(ifindex, true).ok().filter(|it| it.peer_features != 0)?;
            Some((
                ifindex,
                Offloads::of(socket, found.peer_features, found.peer_wanted_features).ok()?,
            ))
        };
        let veths = system.interfaces.values().filter(|it| it.kind == Some(InfoKind::Veth));
        veths.map(|veth| veth.index).filter_map(read).collect()
    }
}

pub struct Devices {
    /// XDP's and the tc programs'.
    pub(super) maps: [DevMap<MapData>; 2],
    /// None if packets do not read carrier.
    pub(super) locator: Option<Locator>,
}

impl Devices {
    pub fn reader(&self) -> Reader {
        self.locator.as_ref().map_or(Reader::None, |locator| locator.reading.reader())
    }

    /// Puts these interfaces behind a link that is down, its port first, and then the members of
    /// the last. Fails if one is gone, or if a layer is seen to have no carrier.
    pub fn set(
        &mut self,
        board: &Board,
        link: LinkSlot,
        layers: &[u32],
        members: &[u32],
    ) -> Result<()> {
        let last: u64 = if members.is_empty() { 0 } else { MEMBERS };
        for (first, all, last) in [(0, layers, last), (LAYERS, members, 0)] {
            for (place, &ifindex) in (first..).zip(all) {
                let key: u32 = device::key(link, place);
                self.maps.iter_mut().try_for_each(|map| map.set(key, ifindex, None, 0))?;
                let Some(locator) = &mut self.locator else { return Ok(()) };
                let Located { address, has_carrier, .. } = locator.locate(key, ifindex, false)?;
                ensure!(has_carrier != 0 || place >= LAYERS, "interface {ifindex} has no carrier");
                let flags: u64 = if place + 1 < first + all.len() { MORE } else { last };
                board.device(link, place).set(address | flags);
            }
        }
        Ok(())
    }
}
