//! Numbered UDP probes from one host to another. Each is an RTP header, and perhaps padding.

use std::{
    net::{IpAddr, SocketAddr, UdpSocket},
    sync::atomic::{AtomicU32, Ordering},
    thread,
    time::{Duration, Instant, UNIX_EPOCH},
};

use anyhow::{Context, Result};
use rustix::{
    net::sockopt::set_socket_recv_buffer_size_force,
    thread::{CpuSet, sched_setaffinity},
};
use socket2::{Domain, SockRef, Socket, Type};

use super::{Options, interrupt, network::Network};
use crate::{
    kernel::socket::last_arrival,
    net::{self, Family},
};

const PORT: u16 = 5286;
const TTL: u32 = 64;
/// Version 2, and a payload type for private use.
const RTP: [u8; 2] = [0x80, 96];
const RTP_BYTES: usize = 12;
const TRACER_BYTES: usize = 400;
/// What a tracer ends with, and a probe never does.
pub const TRACER_END: [u8; 4] = *b"\xffway";

/// The most probes by which the sender catches up after a stall. More would distort the outage.
const BURST: u32 = 4;
/// Sleep is not this precise, so the end of each wait is spent spinning.
const SPIN: Duration = Duration::from_micros(150);
/// Bounds a stream whatever becomes of the thread that should stop it.
pub const MAX_PROBES: usize = 20_000_000;
/// A stream's phase is odd while a fault is being made, and this at its end.
const STOP: u32 = u32::MAX - 1;

/// The size of the smallest probe, as an IP packet.
pub fn least_size(family: Family) -> usize {
    RTP_BYTES + if family == Family::V4 { 28 } else { 48 }
}

#[derive(Clone, Copy)]
pub struct Pace {
    /// Traffic before a fault, and after it.
    pub lead: Duration,
    pub tail: Duration,
    /// The last probes have arrived, or never will, this long after they were sent.
    pub linger: Duration,
    /// How long probes may stay lost.
    pub patience: Duration,
}

impl Pace {
    /// The kernel can sit on a carrier event for a second.
    pub const STEADY: Self = Self {
        lead: Duration::from_millis(100),
        tail: Duration::from_millis(100),
        linger: Duration::from_millis(20),
        patience: Duration::from_millis(1500),
    };
}

#[derive(Clone, Copy, Default)]
pub struct Probe {
    /// Counted from the stream's first fault, and so negative before that.
    pub sent_ns: i64,
    /// Until the sink's kernel had the first copy.
    pub latency_ns: u32,
    pub copies: u8,
    /// A later one arrived before it.
    pub is_reordered: bool,
}

/// What became of a stream of probes.
pub struct Stream {
    pub probes: Vec<Probe>,
    pub duration: Duration,
    /// The most by which a probe was late while a fault was being made.
    pub lag: Duration,
}

/// Times are nanoseconds since 1970, as the kernel gives them.
#[derive(Clone, Copy, Default)]
struct Arrival {
    at: i64,
    copies: u8,
    is_reordered: bool,
}

fn now() -> i64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64
}

pub struct Probes {
    /// The place of the host that sends.
    source: usize,
    /// Each is a flow of its own.
    senders: Vec<UdpSocket>,
    receiver: UdpSocket,
    destinations: Vec<IpAddr>,
    interval: Duration,
    payload_bytes: usize,
    core: CpuSet,
    /// Numbers streams and tracers, so that a straggler is not counted in the next.
    serial: u32,
    pub pace: Pace,
}

fn open_sender(network: &Network<'_>, host: usize) -> Result<UdpSocket> {
    let address: IpAddr = network.addressing.hosts[host].host.addr();
    let socket: UdpSocket = network.hosts[host].enter(|| Ok(UdpSocket::bind((address, 0))?))?;
    socket.set_nonblocking(true)?;
    let options: SockRef<'_> = SockRef::from(&socket);
    if network.addressing.family == Family::V4 {
        options.set_multicast_ttl_v4(TTL)
    } else {
        options.set_multicast_hops_v6(TTL)
    }?;
    Ok(socket)
}

fn open_receiver(network: &Network<'_>, host: usize) -> Result<UdpSocket> {
    let anywhere: SocketAddr = (net::address(network.addressing.family, 0), PORT).into();
    let socket: Socket = network.hosts[host].enter(|| {
        Ok(Socket::new(Domain::for_address(anywhere), Type::DGRAM.nonblocking(), None)?)
    })?;
    // Its predecessor is still open, which spares the kernel turning timestamps off and on.
    socket.set_reuse_address(true)?;
    socket.bind(&anywhere.into())?;
    set_socket_recv_buffer_size_force(&socket, 128 << 20)?;
    last_arrival(&socket);
    Ok(socket.into())
}

impl Probes {
    /// From the source to the sink. The sender runs on `core`.
    pub fn new(
        network: &Network<'_>,
        destinations: Vec<IpAddr>,
        options: &Options,
        core: CpuSet,
    ) -> Result<Self> {
        Ok(Self {
            source: 0,
            senders: vec![open_sender(network, 0)?],
            receiver: open_receiver(network, 1)?,
            destinations,
            interval: Duration::from_secs(1) / options.rate,
            payload_bytes: RTP_BYTES + options.size - least_size(options.family),
            core,
            serial: 0,
            pace: Pace::STEADY,
        })
    }

    /// From one host to another, by their places, in this many flows.
    pub fn aim(
        &mut self,
        network: &Network<'_>,
        [source, sink]: [usize; 2],
        flows: usize,
    ) -> Result<()> {
        self.senders = (0..flows).map(|_| open_sender(network, source)).collect::<Result<_>>()?;
        (self.source, self.receiver) = (source, open_receiver(network, sink)?);
        self.destinations = vec![network.addressing.hosts[sink].host.addr()];
        Ok(())
    }

    /// Takes another source port, which may hash to another equal-cost leg.
    pub fn change_flow(&mut self, network: &Network<'_>) -> Result<()> {
        self.senders[0] = open_sender(network, self.source)?;
        Ok(())
    }

    /// Sends one probe of the same flow for the taps to see, and returns its payload.
    pub fn send_tracer(&mut self) -> Result<Vec<u8>> {
        self.serial += 1;
        let payload: Vec<u8> =
            [&self.serial.to_be_bytes().repeat(TRACER_BYTES / 4 - 1)[..], &TRACER_END].concat();
        self.senders[0]
            .send_to(&payload, (self.destinations[0], PORT))
            .context("cannot send a probe")?;
        Ok(payload)
    }

    /// Sends from before some faults until they are over and probes arrive again, or for too long.
    /// `fault` makes each, by its place among the `times`.
    pub fn stream(
        &mut self,
        times: &[Duration],
        mut fault: impl FnMut(usize) -> Result<()>,
        mut is_over: impl FnMut() -> bool,
    ) -> Result<Stream> {
        self.serial += 1;
        let (phase, Pace { lead, tail, linger, patience }) = (AtomicU32::new(0), self.pace);
        let (mut arrivals, mut zero): (Vec<Arrival>, i64) = (Vec::new(), 0);
        let (sent, duration, lag): (Vec<i64>, Duration, Duration) = thread::scope(|scope| {
            let sender = scope.spawn(|| self.send(&phase));
            self.receive(&mut arrivals, lead);
            let start: Instant = Instant::now();
            zero = now();
            let outcome: Result<()> = times.iter().enumerate().try_for_each(|(step, &time)| {
                while let Some(wait) = time.checked_sub(start.elapsed()) {
                    interrupt::check()?;
                    self.receive(&mut arrivals, wait.min(linger));
                }
                phase.fetch_add(1, Ordering::Relaxed);
                let outcome: Result<()> = fault(step);
                phase.fetch_add(1, Ordering::Relaxed);
                outcome
            });
            self.receive(&mut arrivals, tail);
            while outcome.is_ok() && interrupt::check().is_ok() && !is_over() {
                self.receive(&mut arrivals, linger);
            }
            let deadline: Instant = Instant::now() + patience;
            while self.receive(&mut arrivals, linger) == 0 && Instant::now() < deadline {}
            phase.store(STOP, Ordering::Relaxed);
            outcome.and(sender.join().expect("a panic ends the process"))
        })?;
        while self.receive(&mut arrivals, linger) > 0 {}
        arrivals.resize(sent.len(), Arrival::default());
        let probes =
            sent.into_iter().zip(arrivals).map(|(sent, Arrival { at, copies, is_reordered })| {
                Probe {
                    sent_ns: sent - zero,
                    latency_ns: (at - sent).clamp(0, u32::MAX.into()) as u32,
                    copies,
                    is_reordered,
                }
            });
        Ok(Stream { probes: probes.collect(), duration, lag })
    }

    /// Returns when it sent each probe, how long that took, and its lag.
    fn send(&self, phase: &AtomicU32) -> Result<(Vec<i64>, Duration, Duration)> {
        sched_setaffinity(None, &self.core)?;
        // To grow it would stall the sender. What is not used costs no memory.
        let (mut sent, mut probe): (Vec<i64>, Vec<u8>) =
            (Vec::with_capacity(MAX_PROBES), vec![0; self.payload_bytes]);
        probe[..2].copy_from_slice(&RTP);
        let (epoch, start): (i64, Instant) = (now(), Instant::now());
        let (mut due, mut last, mut was, mut lag): (Instant, Instant, u32, Duration) =
            (start, start, 0, Duration::ZERO);
        let flows = self.destinations.iter().cycle().zip(self.senders.iter().cycle());
        for (&destination, sender) in flows.take(MAX_PROBES) {
            thread::sleep(due.saturating_duration_since(Instant::now() + SPIN));
            let mut now: Instant = Instant::now();
            while now < due {
                now = Instant::now();
            }
            let is: u32 = phase.load(Ordering::Relaxed);
            if is == STOP && !sent.is_empty() {
                break;
            } else if is != was || is % 2 == 1 {
                lag = lag.max((now - last).saturating_sub(self.interval));
            }
            (last, was) = (now, is);
            due = due.max(now - self.interval * BURST) + self.interval;
            // The probe's number is its timestamp, and the stream's is its sender.
            let sequence: u16 = (sent.len() / self.destinations.len()) as u16;
            probe[2..4].copy_from_slice(&sequence.to_be_bytes());
            probe[4..RTP_BYTES].copy_from_slice(
                &((sent.len() as u64) << 32 | u64::from(self.serial)).to_be_bytes(),
            );
            sender.send_to(&probe, (destination, PORT)).context("cannot send a probe")?;
            sent.push(epoch + (now - start).as_nanos() as i64);
        }
        Ok((sent, start.elapsed(), lag))
    }

    /// Counts arrivals for a while, and returns how many there were.
    fn receive(&self, arrivals: &mut Vec<Arrival>, time: Duration) -> usize {
        let end: Instant = Instant::now() + time;
        let (mut bytes, mut count): ([u8; RTP_BYTES], usize) = ([0; RTP_BYTES], 0);
        while Instant::now() < end {
            while Instant::now() < end && self.receiver.recv(&mut bytes).is_ok() {
                let [_, _, _, _, rest @ ..] = bytes;
                let probe: u64 = u64::from_be_bytes(rest);
                // A tracer has its own serial number.
                if probe as u32 == self.serial {
                    let (number, seen): (usize, usize) = ((probe >> 32) as usize, arrivals.len());
                    arrivals.resize(seen.max(number + 1), Arrival::default());
                    let arrival: &mut Arrival = &mut arrivals[number];
                    if arrival.copies == 0 {
                        let at: i64 = last_arrival(&self.receiver)
                            .map_or_else(now, |at| at.as_nanos() as i64);
                        (arrival.at, arrival.is_reordered) = (at, number < seen);
                    }
                    arrival.copies = arrival.copies.saturating_add(1);
                    count += 1;
                }
            }
            thread::sleep(
                end.saturating_duration_since(Instant::now()).min(Duration::from_millis(2)),
            );
        }
        count
    }
}
