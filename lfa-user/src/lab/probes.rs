//! Numbered UDP probes from the source to the sink. Each is an RTP header with nothing after it.

use std::{
    net::{IpAddr, UdpSocket},
    sync::atomic::{AtomicU8, Ordering},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use rustix::{
    net::sockopt::set_socket_recv_buffer_size_force,
    thread::{CpuSet, sched_setaffinity},
};

use socket2::SockRef;

use super::{interrupt, network::Network};
use crate::net::{self, Family};

const PORT: u16 = 5286;
const TTL: u32 = 64;
/// Version 2, and a payload type for private use.
const RTP: [u8; 2] = [0x80, 96];
pub const TRACER_BYTES: usize = 400;
/// The last probes have arrived, or never will, this long after they were sent.
const LINGER: Duration = Duration::from_millis(20);

/// Traffic before a fault, and after it.
pub const LEAD: Duration = Duration::from_millis(100);
const TAIL: Duration = Duration::from_millis(100);
/// How long probes may stay lost. The kernel can sit on a carrier event for a second.
const RECOVERY_PATIENCE: Duration = Duration::from_millis(1500);
/// The most probes by which the sender catches up after a stall. More would distort the outage.
const BURST: u32 = 4;
/// Sleep is not this precise, so the end of each wait is spent spinning.
const SPIN: Duration = Duration::from_micros(150);
/// Bounds a stream whatever becomes of the thread that should stop it.
const MAX_PROBES: usize = 20_000_000;

/// What became of a stream of probes.
pub struct Stream {
    /// How often each arrived.
    pub arrivals: Vec<u8>,
    pub duration: Duration,
    /// The most by which a probe was late while the fault was being made.
    pub lag: Duration,
}

/// How far a stream has come.
#[repr(u8)]
enum Phase {
    Before,
    Fault,
    After,
    Stop,
}

pub struct Probes {
    sender: UdpSocket,
    receiver: UdpSocket,
    destinations: Vec<IpAddr>,
    interval: Duration,
    core: CpuSet,
    /// Numbers streams and tracers, so that a straggler is not counted in the next.
    serial: u32,
}

fn open_sender(network: &Network<'_>) -> Result<UdpSocket> {
    let socket: UdpSocket = network
        .source
        .enter(|| Ok(UdpSocket::bind((network.addressing.source.host.addr(), 0))?))?;
    socket.set_nonblocking(true)?;
    let options: SockRef<'_> = SockRef::from(&socket);
    if network.addressing.family == Family::V4 {
        options.set_multicast_ttl_v4(TTL)
    } else {
        options.set_multicast_hops_v6(TTL)
    }?;
    Ok(socket)
}

impl Probes {
    /// The sender runs on `core`.
    pub fn new(
        network: &Network<'_>,
        destinations: Vec<IpAddr>,
        rate: u32,
        core: CpuSet,
    ) -> Result<Self> {
        let anywhere: IpAddr = net::address(network.addressing.family, 0);
        let receiver: UdpSocket = network.sink.enter(|| Ok(UdpSocket::bind((anywhere, PORT))?))?;
        receiver.set_nonblocking(true)?;
        set_socket_recv_buffer_size_force(&receiver, 128 << 20)?;
        Ok(Self {
            sender: open_sender(network)?,
            receiver,
            destinations,
            interval: Duration::from_secs(1) / rate,
            core,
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

    /// Sends from before a fault until it `is_over` and probes arrive again, or for too long.
    pub fn stream(
        &mut self,
        fault: impl FnOnce() -> Result<()>,
        mut is_over: impl FnMut() -> bool,
    ) -> Result<Stream> {
        self.serial += 1;
        let phase: AtomicU8 = AtomicU8::new(Phase::Before as u8);
        let enter = |next: Phase| phase.store(next as u8, Ordering::Relaxed);
        let mut arrivals: Vec<u8> = Vec::new();
        let (sent, duration, lag): (usize, Duration, Duration) = thread::scope(|scope| {
            let sender = scope.spawn(|| self.send(&phase));
            self.receive(&mut arrivals, LEAD);
            enter(Phase::Fault);
            let outcome: Result<()> = fault();
            enter(Phase::After);
            self.receive(&mut arrivals, TAIL);
            while outcome.is_ok() && interrupt::check().is_ok() && !is_over() {
                self.receive(&mut arrivals, LINGER);
            }
            let deadline: Instant = Instant::now() + RECOVERY_PATIENCE;
            while self.receive(&mut arrivals, LINGER) == 0 && Instant::now() < deadline {}
            enter(Phase::Stop);
            outcome.and(sender.join().expect("a panic ends the process"))
        })?;
        while self.receive(&mut arrivals, LINGER) > 0 {}
        arrivals.resize(sent, 0);
        Ok(Stream { arrivals, duration, lag })
    }

    /// Returns how many probes it sent, in what time, and its lag.
    fn send(&self, phase: &AtomicU8) -> Result<(usize, Duration, Duration)> {
        sched_setaffinity(None, &self.core)?;
        let start: Instant = Instant::now();
        let (mut due, mut sent): (Instant, usize) = (start, 0);
        let (mut last, mut was, mut lag): (Instant, u8, Duration) =
            (start, Phase::Before as u8, Duration::ZERO);
        for &destination in self.destinations.iter().cycle().take(MAX_PROBES) {
            thread::sleep(due.saturating_duration_since(Instant::now() + SPIN));
            let mut now: Instant = Instant::now();
            while now < due {
                now = Instant::now();
            }
            let is: u8 = phase.load(Ordering::Relaxed);
            if (was..=is).contains(&(Phase::Fault as u8)) {
                lag = lag.max((now - last).saturating_sub(self.interval));
            }
            if is == Phase::Stop as u8 {
                break;
            }
            (last, was) = (now, is);
            due = due.max(now - self.interval * BURST) + self.interval;
            // The probe's number is its timestamp, and the stream's is its sender.
            let sequence: u16 = (sent / self.destinations.len()) as u16;
            let mut probe: [u8; 12] = [0; 12];
            (probe[0], probe[1]) = RTP.into();
            probe[2..4].copy_from_slice(&sequence.to_be_bytes());
            probe[4..]
                .copy_from_slice(&((sent as u64) << 32 | u64::from(self.serial)).to_be_bytes());
            self.sender.send_to(&probe, (destination, PORT)).context("cannot send a probe")?;
            sent += 1;
        }
        Ok((sent, start.elapsed(), lag))
    }

    /// Counts arrivals for a while, and returns how many there were.
    fn receive(&self, arrivals: &mut Vec<u8>, time: Duration) -> usize {
        let end: Instant = Instant::now() + time;
        let (mut bytes, mut count): ([u8; 12], usize) = ([0; 12], 0);
        while Instant::now() < end {
            while Instant::now() < end && self.receiver.recv(&mut bytes).is_ok() {
                let [_, _, _, _, rest @ ..] = bytes;
                let probe: u64 = u64::from_be_bytes(rest);
                // A tracer has its own serial number.
                if probe as u32 == self.serial {
                    let number: usize = (probe >> 32) as usize;
                    arrivals.resize(arrivals.len().max(number + 1), 0);
                    arrivals[number] = arrivals[number].saturating_add(1);
                    count += 1;
                }
            }
            thread::sleep(Duration::from_millis(2));
        }
        count
    }
}
