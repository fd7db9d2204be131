//! Numbered UDP probes from the source to the sink.
//!
//! On veth the sending thread also does the forwarding, so one thread sends and receives, and
//! leaves the other cores to the routers.

use std::{
    net::{IpAddr, UdpSocket},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use rustix::net::sockopt::set_socket_recv_buffer_size_force;

use super::network::Network;
use crate::net;

const PORT: u16 = 5286;
pub const TRACER_BYTES: usize = 400;
/// The last probes have arrived, or never will, this long after they were sent.
const LINGER: Duration = Duration::from_millis(20);

/// What became of a stream of probes.
pub struct Stream {
    /// How often each arrived.
    pub arrivals: Vec<u8>,
    pub duration: Duration,
}

impl Stream {
    /// Whether the probes sent a moment ago arrive.
    pub fn is_flowing(&self) -> bool {
        self.arrivals.iter().rev().take(32).any(|&count| count > 0)
    }
}

pub struct Probes {
    sender: UdpSocket,
    receiver: UdpSocket,
    destinations: Vec<IpAddr>,
    interval: Duration,
    /// Numbers streams and tracers, so that a straggler is not counted in the next.
    serial: u32,
}

fn open_sender(network: &Network<'_>) -> Result<UdpSocket> {
    let socket: UdpSocket = network
        .source
        .enter(|| Ok(UdpSocket::bind((network.addressing.source.host.addr(), 0))?))?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

impl Probes {
    pub fn new(network: &Network<'_>, destinations: Vec<IpAddr>, rate: u32) -> Result<Self> {
        let anywhere: IpAddr = net::address(network.addressing.family, 0);
        let receiver: UdpSocket = network.sink.enter(|| Ok(UdpSocket::bind((anywhere, PORT))?))?;
        receiver.set_nonblocking(true)?;
        set_socket_recv_buffer_size_force(&receiver, 16 << 20)?;
        Ok(Self {
            sender: open_sender(network)?,
            receiver,
            destinations,
            interval: Duration::from_secs(1) / rate,
            serial: 0,
        })
    }

    /// Takes another source port, which may hash to another equal-cost leg.
    pub fn change_flow(&mut self, network: &Network<'_>) -> Result<()> {
        self.sender = open_sender(network)?;
        Ok(())
    }

    /// Sends one long probe of the same flow for the taps to see, and returns its payload.
    pub fn send_tracer(&mut self) -> Result<Vec<u8>> {
        self.serial += 1;
        let payload: Vec<u8> = self.serial.to_be_bytes().repeat(TRACER_BYTES / 4);
        self.sender
            .send_to(&payload, (self.destinations[0], PORT))
            .context("cannot send a probe")?;
        Ok(payload)
    }

    /// Sends at a steady pace for as long as `go_on` says.
    pub fn stream(&mut self, mut go_on: impl FnMut(&Stream) -> bool) -> Result<Stream> {
        self.serial += 1;
        let mut stream: Stream =
            Stream { arrivals: Vec::with_capacity(1 << 18), duration: Duration::ZERO };
        let start: Instant = Instant::now();
        let mut due: Instant = start;
        while go_on(&stream) {
            let mut now: Instant = Instant::now();
            while now < due {
                now = Instant::now();
            }
            // After a stall it catches up by one probe at most. A burst would distort the outage.
            due = (due + self.interval).max(now);
            let number: usize = stream.arrivals.len();
            let probe: u64 = u64::from(self.serial) << 32 | number as u64;
            let destination: IpAddr = self.destinations[number % self.destinations.len()];
            self.sender
                .send_to(&probe.to_be_bytes(), (destination, PORT))
                .context("cannot send a probe")?;
            stream.arrivals.push(0);
            stream.duration = now + self.interval - start;
            if number % 4 == 3 {
                self.receive(&mut stream);
            }
        }
        std::thread::sleep(LINGER);
        self.receive(&mut stream);
        Ok(stream)
    }

    fn receive(&self, stream: &mut Stream) {
        let mut bytes: [u8; 8] = [0; 8];
        while self.receiver.recv(&mut bytes).is_ok() {
            let probe: u64 = u64::from_be_bytes(bytes);
            if let Some(count) = stream
                .arrivals
                .get_mut(probe as u32 as usize)
                .filter(|_| (probe >> 32) as u32 == self.serial)
            {
                *count = count.saturating_add(1);
            }
        }
    }
}
