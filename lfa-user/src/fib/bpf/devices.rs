//! The devices behind each link, and the way for packets to read their carrier.

use anyhow::{Context, Result, anyhow, ensure};
use aya::{
    Ebpf, EbpfLoader, Pod,
    maps::{DevMap, MapData},
    programs::{TestRun, TestRunOptions, Xdp},
};
use lfa_common::{
    board::{Board, LinkSlot},
    device::{self, Access, CAST_PLACEHOLDER, LAYERS, Located, MEMBERS, MORE, Reader},
};
use tracing::debug;

use super::mapping::take_map;
use crate::kernel::{
    btf::{self, Types},
    mounts::PrivateMount,
};

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("LFA_LOCATE_OBJECT"));
pub(super) const MAP: &str = "DEVICES";
pub(super) const TC_MAP: &str = "TC_DEVICES";
const LOOPBACK: u32 = 1;

#[derive(Clone, Copy, Default)]
#[repr(transparent)]
pub(super) struct Plain<T>(pub T);

// SAFETY: it has no padding, and is only ever turned into bytes.
unsafe impl Pod for Plain<Access> {}
// SAFETY: it is made of integers, with no padding.
unsafe impl bytemuck::Pod for Plain<Located> {}
// SAFETY: as above.
unsafe impl bytemuck::Zeroable for Plain<Located> {}

/// How the programs read carrier on this kernel.
#[derive(Clone, Copy, Default)]
pub(super) struct Reading {
    access: Plain<Access>,
    /// The type id of `bpf_rdonly_cast`.
    cast: Option<u32>,
}

impl Reading {
    /// By the kfunc if the kernel has it, and by the helper.
    fn candidates(types: &Types<'_>) -> Result<(Option<Self>, Self)> {
        let access: Access = Access {
            reader: Reader::Helper,
            device_type: types.structure("net_device")?.0,
            state: types.offset("net_device", "state")?,
            ifindex: types.offset("net_device", "ifindex")?,
            entry_device: types.offset("bpf_dtab_netdev", "dev")?,
            entry_value: types.offset("bpf_dtab_netdev", "val")?,
            buffer_size: types.structure("xdp_buff")?.1,
            buffer_start: types.offset("xdp_buff", "data_hard_start")?,
            skb_head: types.offset("sk_buff", "head")?,
            skb_tag: types.offset("sk_buff", "vlan_tci")?,
        };
        let kfunc: Option<Self> = types.function("bpf_rdonly_cast").map(|id| Self {
            access: Plain(Access { reader: Reader::Kfunc, ..access }),
            cast: Some(id),
        });
        Ok((kfunc, Self { access: Plain(access), cast: None }))
    }

    pub fn reader(&self) -> Reader {
        self.access.0.reader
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
    pub reading: Reading,
}

impl Locator {
    /// With the cheapest way to read that works. The error says why none does.
    pub fn load(maps: &PrivateMount) -> Result<Self> {
        let (kfunc, helper): (Option<Reading>, Reading) = btf::with_types(Reading::candidates)?;
        let cheapest: Option<Self> = kfunc.and_then(|kfunc| Self::try_reading(maps, kfunc).ok());
        cheapest.map_or_else(|| Self::try_reading(maps, helper), Ok)
    }

    fn try_reading(maps: &PrivateMount, reading: Reading) -> Result<Self> {
        let mut loader: EbpfLoader<'_> = EbpfLoader::new();
        loader.map_pin_path(MAP, maps.path(MAP));
        let mut locator: Self = Self { ebpf: reading.load(loader, OBJECT)?, reading };
        locator.program()?.load().map_err(|error| {
            debug!("{:?} is refused: {error:#}", reading.reader());
            anyhow!("the kernel does not let XDP programs read its memory, as under lockdown")
        })?;
        let mut map: DevMap<MapData> = take_map(&mut locator.ebpf, MAP)?.try_into()?;
        let key: u32 = device::key(LinkSlot::DEAD, 0);
        map.set(key, LOOPBACK, None, 0)?;
        locator.locate(key, LOOPBACK).map(|_| locator)
    }

    fn program(&mut self) -> Result<&mut Xdp> {
        Ok(self.ebpf.program_mut("lfa_locate").context("the object has no program")?.try_into()?)
    }

    fn locate(&mut self, key: u32, ifindex: u32) -> Result<Located> {
        let question: Plain<Located> = Plain(Located { key, ..Located::default() });
        let mut answer: Plain<Located> = question;
        let options: TestRunOptions<'_> = TestRunOptions {
            data_in: Some(bytemuck::bytes_of(&question)),
            data_out: Some(bytemuck::bytes_of_mut(&mut answer)),
            ..TestRunOptions::new()
        };
        self.program()?.test_run(options).context("the kernel runs no XDP program on request")?;
        ensure!(answer.0.ifindex == ifindex, "the kernel's devices are not where its BTF says");
        Ok(answer.0)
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
                let Located { address, has_carrier, .. } = locator.locate(key, ifindex)?;
                ensure!(has_carrier != 0 || place >= LAYERS, "interface {ifindex} has no carrier");
                let flags: u64 = if place + 1 < first + all.len() { MORE } else { last };
                board.device(link, place).set(address | flags);
            }
        }
        Ok(())
    }
}
