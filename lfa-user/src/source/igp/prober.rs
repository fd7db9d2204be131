//! Tries out the SRv6 repairs that end at a router's address. Linux takes those only with
//! `seg6_enabled`, and has only the SIDs that zebra could install. No database tells of either.
//!
//! Each trial is three pings of that address: through the repair, in a tunnel straight to it, and
//! plain. A repair is broken if the plain one is answered and the first is not, time after time.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, Read},
    net::{IpAddr, Ipv6Addr, SocketAddrV6},
    time::{Duration, Instant},
};

use itertools::Itertools;
use libc::BPF_B;
use rustix::net::netdevice::name_to_index;
use socket2::{Domain, Protocol, Socket, Type};

use crate::{
    kernel::packet_socket::{DROP, KEEP, load, skip_if},
    model::Trial,
    wire,
};

/// Between the rounds of a trial that is in doubt, and of one that is not.
pub const HASTE: Duration = Duration::from_millis(400);
const LEISURE: Duration = Duration::from_secs(4);
const MISSES: u8 = 3;

const ICMPV6: u8 = 58;
const ROUTING: u8 = 43;
const IPV6_IN_IP: u8 = 41;
const ECHO_REQUEST: u8 = 128;
const ECHO_REPLY: u32 = 129;

#[derive(Clone, Copy)]
enum Way {
    Repair,
    Straight,
    Plain,
}

#[derive(Default)]
struct Record {
    token: u64,
    sent: Option<Instant>,
    /// Which of the latest round's pings have been answered.
    answered: [bool; 3],
    /// Rounds in a row without an answer through the repair, and those of them with a plain one.
    silences: u8,
    misses: u8,
    /// What is taken to be at fault.
    broken: Vec<Ipv6Addr>,
}

impl Record {
    fn is_in_doubt(&self) -> bool {
        !self.answered[Way::Repair as usize] && self.silences < MISSES
    }
}

struct Sockets {
    sender: Socket,
    receiver: Socket,
}

impl Sockets {
    fn open() -> io::Result<Self> {
        let open = |protocol: i32| {
            Socket::new(Domain::IPV6, Type::RAW.nonblocking(), Some(Protocol::from(protocol)))
        };
        let receiver: Socket = open(ICMPV6.into())?;
        receiver.attach_filter(&[load(BPF_B, 0), skip_if(ECHO_REPLY, 0, 1), KEEP, DROP])?;
        Ok(Self { sender: open(libc::IPPROTO_RAW)?, receiver })
    }

    fn send(&self, trial: &Trial, token: u64) -> Option<()> {
        let (&address, IpAddr::V6(gateway)) = (trial.sids.last()?, trial.gateway.address) else {
            return None;
        };
        let ifindex: u32 = name_to_index(&self.sender, &trial.gateway.link).ok()?;
        let ping = |way: Way| ping(trial.source, address, token, way);
        for (packet, to, scope) in [
            (tunnel(trial.source, &trial.sids, &ping(Way::Repair)), gateway, ifindex),
            (tunnel(trial.source, &[address; 2], &ping(Way::Straight)), address, 0),
            (ping(Way::Plain), address, 0),
        ] {
            // The socket's address chooses the next hop. What is not sent is not answered.
            self.sender.send_to(&packet, &SocketAddrV6::new(to, 0, 0, scope).into()).ok();
        }
        Some(())
    }
}

fn ipv6(source: Ipv6Addr, destination: Ipv6Addr, next_header: u8, payload: &[u8]) -> Vec<u8> {
    let [high, low]: [u8; 2] = (payload.len() as u16).to_be_bytes();
    [
        &[0x60, 0, 0, 0, high, low, next_header, 64][..],
        &source.octets(),
        &destination.octets(),
        payload,
    ]
    .concat()
}

fn ping(source: Ipv6Addr, address: Ipv6Addr, token: u64, way: Way) -> Vec<u8> {
    let mut message: Vec<u8> =
        [[ECHO_REQUEST, 0, 0, 0, 0, 0, 0, way as u8], token.to_be_bytes()].concat();
    let rest: [u8; 4] = [0, message.len() as u8, 0, ICMPV6];
    let checksum: u16 = wire::checksum(&[&source.octets(), &address.octets(), &rest, &message]);
    message[2..4].copy_from_slice(&checksum.to_be_bytes());
    ipv6(source, address, ICMPV6, &message)
}

/// As the forwarder sends it, with a reduced header. There are at least two SIDs.
fn tunnel(source: Ipv6Addr, sids: &[Ipv6Addr], inner: &[u8]) -> Vec<u8> {
    let listed: u8 = sids.len() as u8 - 1;
    let left: u8 = listed - u8::from(sids[0] == sids[1]);
    let mut payload: Vec<u8> = vec![IPV6_IN_IP, 2 * listed, 4, left, listed - 1, 0, 0, 0];
    payload.extend(sids[1..].iter().rev().flat_map(Ipv6Addr::octets).chain(inner.iter().copied()));
    ipv6(source, sids[0], ROUTING, &payload)
}

#[derive(Default)]
pub struct Prober {
    sockets: Option<Sockets>,
    records: BTreeMap<Trial, Record>,
}

impl Prober {
    /// Takes in answers, and sends what is due: for these trials, and for those that have failed.
    pub fn advance(&mut self, trials: BTreeSet<&Trial>, now: Instant) {
        self.records.retain(|trial, record| !record.broken.is_empty() || trials.contains(trial));
        for trial in trials {
            self.records
                .entry(trial.clone())
                .or_insert_with(|| Record { token: fastrand::u64(..), ..Record::default() });
        }
        self.sockets = if self.records.is_empty() {
            None
        } else {
            self.sockets.take().or_else(|| Sockets::open().ok())
        };
        let Some(sockets) = &self.sockets else { return };
        let mut reply: [u8; 16] = [0; 16];
        while (&sockets.receiver).read(&mut reply).is_ok() {
            let own =
                self.records.values_mut().find(|record| record.token.to_be_bytes() == reply[8..]);
            own.and_then(|record| record.answered.get_mut(usize::from(reply[7])))
                .into_iter()
                .for_each(|it| *it = true);
        }
        for (trial, record) in &mut self.records {
            let [works, ends_tunnels, is_there]: [bool; 3] = record.answered;
            if works {
                (record.silences, record.misses, record.broken) = Default::default();
            }
            let pause: Duration = if record.is_in_doubt() { HASTE } else { LEISURE };
            if record.sent.is_some_and(|sent| now < sent + pause) {
                continue;
            }
            if !works && record.sent.is_some() {
                record.silences = record.silences.saturating_add(1);
                record.misses = if is_there { record.misses.saturating_add(1) } else { 0 };
            }
            if record.misses >= MISSES {
                let steps: Option<Vec<Ipv6Addr>> =
                    Some(trial.steps.clone()).filter(|steps| ends_tunnels && !steps.is_empty());
                record.broken =
                    steps.unwrap_or_else(|| trial.sids.last().copied().into_iter().collect());
            }
            (record.sent, record.answered) = (Some(now), [false; 3]);
            sockets.send(trial, record.token);
        }
    }

    /// Whether it wants its next turn soon.
    pub fn is_in_doubt(&self) -> bool {
        self.sockets.is_some() && self.records.values().any(Record::is_in_doubt)
    }

    /// The network has changed, so a repair that failed on its way there may be no more.
    pub fn forget_paths(&mut self) {
        self.records.retain(|trial, record| record.broken != trial.steps || trial.steps.is_empty());
    }

    pub fn broken(&self) -> BTreeSet<Ipv6Addr> {
        self.records.values().flat_map(|record| record.broken.iter().copied()).collect()
    }

    pub fn warnings(&self) -> Vec<String> {
        let warning = |(Trial { end, steps, .. }, record): (&Trial, &Record)| match &record.broken[..]
        {
            [] if record.silences >= MISSES => Some(format!(
                "the SRv6 repairs that end at {end} are untried, since it answers no ping"
            )),
            [] => None,
            broken if broken == steps => Some(format!(
                "no SRv6 repair uses {}, since a probe that way was lost; check that its router's kernel has the SID",
                steps.iter().join(" or ")
            )),
            _ => Some(format!(
                "no SRv6 repair ends at {end}, which drops them; set net.ipv6.conf.all.seg6_enabled there, and that of each link"
            )),
        };
        self.records.iter().filter_map(warning).unique().collect()
    }
}
