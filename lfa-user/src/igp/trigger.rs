//! A packet socket that hears link-state updates go by, as the cue to read the database again.
//! It never sends.

use std::{
    io::Read,
    os::fd::{AsFd, BorrowedFd},
};

use anyhow::{Context, Result};
use libc::{
    BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, SKF_AD_OFF, SKF_AD_PROTOCOL,
};
use socket2::{Domain, SockFilter, Socket, Type};

use crate::kernel::socket::bind_to_link;

const OSPF: u32 = 89;
const LINK_STATE_UPDATE: u32 = 4;
/// The LLC header of OSI, and IS-IS's first byte.
const ISIS: u32 = 0xfefe_0383;
const LSP_TYPES: [u32; 2] = [18, 20];

pub struct Trigger(Socket);

impl Trigger {
    /// It listens on every interface, in both directions. Offsets are from the network header.
    pub fn open() -> Result<Self> {
        let load = |size: u32, offset: u32| {
            SockFilter::new((BPF_LD | BPF_ABS | size) as u16, 0, 0, offset)
        };
        let skip_if = |value: u32, equal: u8, unequal: u8| {
            SockFilter::new((BPF_JMP | BPF_JEQ) as u16, equal, unequal, value)
        };
        let keep = |bytes: u32| SockFilter::new(BPF_RET as u16, 0, 0, bytes);
        let filter: [SockFilter; 18] = [
            load(BPF_H, (SKF_AD_OFF + SKF_AD_PROTOCOL) as u32),
            skip_if(libc::ETH_P_IP as u32, 0, 4),
            load(BPF_B, 9),
            skip_if(OSPF, 0, 13),
            load(BPF_B, 21),
            skip_if(LINK_STATE_UPDATE, 10, 11),
            skip_if(libc::ETH_P_IPV6 as u32, 0, 4),
            load(BPF_B, 6),
            skip_if(OSPF, 0, 8),
            load(BPF_B, 41),
            skip_if(LINK_STATE_UPDATE, 5, 6),
            load(BPF_W, 0),
            skip_if(ISIS, 0, 4),
            load(BPF_B, 7),
            skip_if(LSP_TYPES[0], 1, 0),
            skip_if(LSP_TYPES[1], 0, 1),
            keep(1),
            keep(0),
        ];
        let open = || -> std::io::Result<Socket> {
            let socket: Socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
            socket.attach_filter(&filter)?;
            bind_to_link(&socket, libc::ETH_P_ALL as u16, 0)?;
            Ok(socket)
        };
        open().map(Self).context("cannot open a packet socket")
    }

    /// Empties it, and tells whether an update had passed.
    pub fn take(&mut self) -> bool {
        std::iter::from_fn(|| self.0.read(&mut [0]).ok()).take(100_000).count() > 0
    }
}

impl AsFd for Trigger {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
