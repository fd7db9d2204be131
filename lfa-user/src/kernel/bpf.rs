//! The commands of `bpf(2)` for tcx, netfilter and program arrays. aya has some, but none that is cheap enough to
//! poll or that attaches without a link. The layouts are those of `union bpf_attr` in `linux/bpf.h`.

use std::{
    fs::File,
    io,
    os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
};

use aya_obj::generated::{
    bpf_attach_type::{self, BPF_FLOW_DISSECTOR, BPF_NETFILTER, BPF_TCX_EGRESS, BPF_TCX_INGRESS},
    bpf_cmd,
    bpf_link_type::BPF_LINK_TYPE_NETFILTER,
    bpf_prog_type::BPF_PROG_TYPE_NETFILTER,
};
use rustix::io::{Errno, Result};

use super::netlink::read_text;

/// Room for all that the kernel writes back. Fields past those that a command needs are zero.
#[repr(C, align(8))]
struct Arguments([u32; 32]);

impl Arguments {
    fn new(fields: &[u32]) -> Self {
        let mut all: [u32; 32] = [0; 32];
        all[..fields.len()].copy_from_slice(fields);
        Self(all)
    }

    /// # Safety
    /// Each address among them must be valid for what the command does with it.
    unsafe fn call(&mut self, command: bpf_cmd) -> Result<i32> {
        // SAFETY: the pointer and the length are those of `self`, and the caller vouches for the rest.
        match unsafe {
            libc::syscall(libc::SYS_bpf, command as u32, &raw mut *self, size_of::<Self>())
        } {
            -1 => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)),
            result => Ok(result as i32),
        }
    }

    /// # Safety
    /// As for [`Arguments::call`], and the command must return a new descriptor.
    unsafe fn open(mut self, command: bpf_cmd) -> Result<OwnedFd> {
        // SAFETY: the caller vouches for both.
        unsafe { self.call(command).map(|fd| OwnedFd::from_raw_fd(fd)) }
    }
}

/// The two fields of a 64-bit address.
fn halves<T>(pointer: *const T) -> [u32; 2] {
    let [a, b, c, d, e, f, g, h]: [u8; 8] = (pointer.expose_provenance() as u64).to_ne_bytes();
    [[a, b, c, d], [e, f, g, h]].map(u32::from_ne_bytes)
}

/// The ids of the programs on a hook of an interface, or of what a descriptor stands for.
fn query(target: u32, hook: u32) -> Result<Vec<u32>> {
    const COUNT: usize = 6;
    // `BPF_MPROG_MAX`.
    let mut ids: [u32; 64] = [0; 64];
    let [low, high]: [u32; 2] = halves(ids.as_mut_ptr());
    let mut query: Arguments = Arguments::new(&[target, hook, 0, 0, low, high, ids.len() as u32]);
    // SAFETY: the address and the count are those of `ids`.
    unsafe { query.call(bpf_cmd::BPF_PROG_QUERY) }?;
    Ok(ids[..query.0[COUNT] as usize].to_vec())
}

/// Whether a program of this network namespace tells the kernel what a packet's flow is.
pub fn has_flow_dissector() -> bool {
    File::open("/proc/thread-self/ns/net").is_ok_and(|namespace| {
        query(namespace.as_raw_fd() as u32, BPF_FLOW_DISSECTOR as u32)
            .is_ok_and(|ids| !ids.is_empty())
    })
}

/// One side of an interface, where tc programs run with no qdisc (Linux 6.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tcx {
    pub ifindex: u32,
    pub is_egress: bool,
}

impl Tcx {
    pub fn both(ifindex: u32) -> [Self; 2] {
        [false, true].map(|is_egress| Self { ifindex, is_egress })
    }

    pub fn is_supported() -> bool {
        const LOOPBACK: u32 = 1;
        Self { ifindex: LOOPBACK, is_egress: false }.query().is_ok()
    }

    fn hook(self) -> u32 {
        let hook: bpf_attach_type = if self.is_egress { BPF_TCX_EGRESS } else { BPF_TCX_INGRESS };
        hook as u32
    }

    fn query(self) -> Result<Vec<u32>> {
        query(self.ifindex, self.hook())
    }

    /// The ids of the programs there.
    pub fn programs(self) -> Result<Vec<u32>> {
        match self.query() {
            // The kernel has no tcx, or the interface has just gone.
            Err(Errno::INVAL | Errno::NODEV) => Ok(Vec::new()),
            outcome => outcome,
        }
    }

    /// Puts a program ahead of the others, which may end the chain. Unless it `is_lasting`, it stays
    /// only as long as the result.
    pub fn attach(self, program: BorrowedFd<'_>, is_lasting: bool) -> Result<Option<OwnedFd>> {
        const BPF_F_BEFORE: u32 = 1 << 3;
        let (program, hook): (u32, u32) = (program.as_raw_fd() as u32, self.hook());
        // SAFETY: there is no address among them, and the second command opens a link.
        unsafe {
            if is_lasting {
                let mut attach: Arguments =
                    Arguments::new(&[self.ifindex, program, hook, BPF_F_BEFORE]);
                return attach.call(bpf_cmd::BPF_PROG_ATTACH).map(|_| None);
            }
            let create: Arguments = Arguments::new(&[program, self.ifindex, hook, BPF_F_BEFORE]);
            create.open(bpf_cmd::BPF_LINK_CREATE).map(Some)
        }
    }

    /// For a program that was attached to last.
    pub fn detach(self, id: u32) -> Result<()> {
        let program: OwnedFd = open_program(id)?;
        let fields: [u32; 3] = [self.ifindex, program.as_raw_fd() as u32, self.hook()];
        // SAFETY: there is no address among them.
        unsafe { Arguments::new(&fields).call(bpf_cmd::BPF_PROG_DETACH) }.map(drop)
    }
}

fn open_program(id: u32) -> Result<OwnedFd> {
    // SAFETY: there is no address among them, and the command opens the program.
    unsafe { Arguments::new(&[id]).open(bpf_cmd::BPF_PROG_GET_FD_BY_ID) }
}

/// The id of the program that a program array has first.
pub fn first_program(array: BorrowedFd<'_>) -> Option<u32> {
    let (key, mut id): (u32, u32) = (0, 0);
    let fields = [[array.as_raw_fd() as u32, 0], halves(&raw const key), halves(&raw mut id)];
    // SAFETY: the addresses are those of a key and a value of the sizes that such a map has.
    unsafe { Arguments::new(&fields.concat()).call(bpf_cmd::BPF_MAP_LOOKUP_ELEM) }.ok().map(|_| id)
}

/// The first words of an object's `bpf_prog_info` or `bpf_link_info`.
fn info<const WORDS: usize>(object: &OwnedFd) -> Result<[u32; WORDS]> {
    let mut info: [u32; WORDS] = [0; WORDS];
    let [low, high]: [u32; 2] = halves(info.as_mut_ptr());
    let fields: [u32; 4] = [object.as_raw_fd() as u32, size_of_val(&info) as u32, low, high];
    // SAFETY: the address and the length are those of `info`, which holds no address itself.
    unsafe { Arguments::new(&fields).call(bpf_cmd::BPF_OBJ_GET_INFO_BY_FD) }.map(|_| info)
}

/// Whether a program is one of the two that some `lfa` has on tcx.
pub fn is_lfas(id: u32) -> bool {
    const NAME: usize = 16;
    open_program(id).and_then(|program| info::<20>(&program)).is_ok_and(|info| {
        matches!(&*read_text(bytemuck::cast_slice(&info[NAME..])), "lfa_ingress" | "lfa_egress")
    })
}

/// The next of the machine's links, whose ids only grow.
pub fn link_after(id: u32) -> Result<Option<u32>> {
    let mut query: Arguments = Arguments::new(&[id]);
    // SAFETY: there is no address among them.
    match unsafe { query.call(bpf_cmd::BPF_LINK_GET_NEXT_ID) } {
        Err(Errno::NOENT) => Ok(None),
        outcome => outcome.map(|_| Some(query.0[1])),
    }
}

/// A place among netfilter's hooks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NetfilterHook {
    pub protocol: i32,
    pub number: i32,
    pub priority: i32,
}

/// None for a link of another type, or one that has gone. `AGAIN` while it is being made.
pub fn netfilter_hook(link: u32) -> Result<Option<NetfilterHook>> {
    // SAFETY: there is no address among them, and the command opens the link.
    let link: OwnedFd =
        match unsafe { Arguments::new(&[link]).open(bpf_cmd::BPF_LINK_GET_FD_BY_ID) } {
            Err(Errno::NOENT) => return Ok(None),
            outcome => outcome?,
        };
    let [kind, _, _, _, protocol, number, priority, _]: [i32; 8] =
        info(&link)?.map(u32::cast_signed);
    Ok((kind == BPF_LINK_TYPE_NETFILTER as i32).then_some(NetfilterHook {
        protocol,
        number,
        priority,
    }))
}

/// Puts a program that accepts every packet at a place, for as long as the result lives.
pub fn occupy(hook: NetfilterHook) -> Result<OwnedFd> {
    const EXPECTED_ATTACH_TYPE: usize = 17;
    let [a, b, c, d]: [u8; 4] = libc::NF_ACCEPT.to_ne_bytes();
    // `r0 = NF_ACCEPT` and `exit`.
    let code: [[u8; 8]; 2] = [[0xb7, 0, 0, 0, a, b, c, d], [0x95, 0, 0, 0, 0, 0, 0, 0]];
    let header: [u32; 2] = [BPF_PROG_TYPE_NETFILTER as u32, code.len() as u32];
    let mut load: Arguments =
        Arguments::new(&[header, halves(code.as_ptr()), halves(c"Dual MIT/GPL".as_ptr())].concat());
    load.0[EXPECTED_ATTACH_TYPE] = BPF_NETFILTER as u32;
    // SAFETY: the addresses are those of the code and the licence, and the command opens a program.
    let program: OwnedFd = unsafe { load.open(bpf_cmd::BPF_PROG_LOAD) }?;
    let NetfilterHook { protocol, number, priority } = hook;
    let fields: [i32; 7] =
        [program.as_raw_fd(), 0, BPF_NETFILTER as i32, 0, protocol, number, priority];
    // SAFETY: there is no address among them, and the command opens a link.
    unsafe { Arguments::new(&fields.map(i32::cast_unsigned)).open(bpf_cmd::BPF_LINK_CREATE) }
}
