//! A packet socket that hears link-state updates go by, as the cue to read the database again.
//! It never sends.

use std::{
    os::fd::{AsFd, BorrowedFd},
    sync::Arc,
};

use anyhow::Result;
use libc::{BPF_B, BPF_W, SKF_AD_PROTOCOL};

use crate::kernel::packet_socket::{DROP, KEEP, PacketSocket, ancillary, load, skip_if};

const OSPF: u32 = 89;
const LINK_STATE_UPDATE: u32 = 4;
/// The LLC header of OSI, and IS-IS's first byte.
const ISIS: u32 = 0xfefe_0383;
const LSP_TYPES: [u32; 2] = [18, 20];

pub struct Trigger(pub Arc<PacketSocket>);

impl Trigger {
    pub fn open() -> Result<Self> {
        PacketSocket::open(&[
            ancillary(SKF_AD_PROTOCOL),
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
            KEEP,
            DROP,
        ])
        .map(|socket| Self(Arc::new(socket)))
    }

    /// Empties it, and tells whether an update had passed.
    pub fn take(&self) -> bool {
        let mut has_any: bool = false;
        self.0.drain(|_, _| has_any = true);
        has_any
    }
}

impl AsFd for Trigger {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
