//! The XDP programs that `lfa` is held against.

use std::path::Path;

use aya::{
    Ebpf, EbpfLoader,
    maps::DevMap,
    programs::{Xdp, XdpMode},
};
use lfa_tests::{frames::mac, namespace::Namespace, rig::Rig};

use crate::table::{NEIGHBORS, Table};

/// The ifindex of the rig's first neighbour port.
const FIRST_EGRESS: u32 = 11;

pub fn load(object: &Path, name: &str, table: &Table) -> Ebpf {
    let mut ebpf: Ebpf = EbpfLoader::new()
        .btf(None)
        .override_global("FIRST_EGRESS", &FIRST_EGRESS, true)
        .override_global("PORT_MASK", &(table.ports() as u32 - 1), true)
        .override_global("ADDRESSES", &[mac(0, false), mac(0, true)], true)
        .load_file(object)
        .unwrap();
    program(&mut ebpf, name).load().unwrap();
    ebpf
}

pub fn program<'a>(ebpf: &'a mut Ebpf, name: &str) -> &'a mut Xdp {
    ebpf.program_mut(name).unwrap().try_into().unwrap()
}

pub fn set_device(ebpf: &mut Ebpf, namespace: &Namespace, key: u32, ifindex: u32) {
    let mut devices: DevMap<_> = ebpf.map_mut("DEVICES").unwrap().try_into().unwrap();
    namespace.enter(|| devices.set(key, ifindex, None, 0)).unwrap();
}

/// A baseline that forwards from a rig's port 0 until it is dropped.
pub struct Attached {
    _ebpf: Ebpf,
}

impl Attached {
    pub fn new(rig: &Rig, object: &Path, name: &str, table: &Table) -> Self {
        let mut ebpf: Ebpf = load(object, name, table);
        for ifindex in (FIRST_EGRESS..).take(NEIGHBORS) {
            set_device(&mut ebpf, &rig.router, ifindex, ifindex);
        }
        rig.router.enter(|| program(&mut ebpf, name).attach("p0", XdpMode::Driver)).unwrap();
        Self { _ebpf: ebpf }
    }
}
