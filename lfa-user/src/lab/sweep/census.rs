//! One packet from each of many hosts to another, to see which arrive.

use std::{
    collections::BTreeSet,
    net::{IpAddr, UdpSocket},
    time::Duration,
};

use anyhow::{Context, Result};

use crate::{
    lab::{interrupt, network::Network},
    topology::RouterId,
};

const PORT: u16 = 5287;
/// For a packet that is expected. Most have arrived when their sending returns.
const PATIENCE: Duration = Duration::from_millis(500);

/// From one router's host to another's.
pub type Flow = [RouterId; 2];

pub struct Census {
    /// Each host's.
    sockets: Vec<(UdpSocket, IpAddr)>,
    /// Tells a round's packets from the stragglers of the last.
    round: u32,
}

impl Census {
    pub fn new(network: &Network<'_>) -> Result<Self> {
        let sockets = network.hosts.iter().zip(&network.addressing.hosts).map(|(host, stub)| {
            let socket: UdpSocket =
                host.enter(|| Ok(UdpSocket::bind((stub.host.addr(), PORT))?))?;
            socket.set_nonblocking(true)?;
            Ok((socket, stub.host.addr()))
        });
        Ok(Self { sockets: sockets.collect::<Result<_>>()?, round: 0 })
    }

    /// Those that arrive. It waits only for the `expected` ones.
    pub fn take(
        &mut self,
        flows: impl Iterator<Item = Flow>,
        expected: &BTreeSet<Flow>,
    ) -> Result<BTreeSet<Flow>> {
        self.round += 1;
        for [from, to] in flows {
            let payload: [u32; 2] = [self.round, from.0];
            (self.sockets[from.index()].0)
                .send_to(bytemuck::bytes_of(&payload), (self.sockets[to.index()].1, PORT))
                .context("cannot send a probe")?;
        }
        let mut arrived: BTreeSet<Flow> = BTreeSet::new();
        interrupt::wait_until(PATIENCE, || {
            let mut payload: [u32; 2] = [0; 2];
            for ((socket, _), to) in self.sockets.iter().zip(0..) {
                while socket.recv(bytemuck::bytes_of_mut(&mut payload)).is_ok() {
                    arrived.extend(
                        (payload[0] == self.round).then_some([payload[1], to].map(RouterId)),
                    );
                }
            }
            Ok(expected.is_subset(&arrived))
        })?;
        Ok(arrived)
    }
}
