//! Plays the hosts: sends each flow's packets one at a time, and notes what the router makes of each.

use std::{iter, net::IpAddr};

use lfa_tests::namespace::Namespace;
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

use crate::{
    addresses::PORTS,
    case::{Flow, Protocol, Quirk},
    packet::{Frame, Probe, Turn},
    script::Script,
    site::{OUTSIDE_INDEX, ROUTER_INDEX},
    tap::Tap,
};

const LOOPBACK: usize = 1;
/// A frame for no port of the router, with an EtherType for experiments.
const SENTINEL: [u8; 16] = [2, 0, 0, 0, 0xff, 0, 0, 0, 0, 0, 0, 0, 0x88, 0xb5, 0, 0];

/// What came of one packet.
pub struct Outcome {
    pub turn: Turn,
    /// As it was sent.
    pub source: IpAddr,
    pub frames: Vec<Frame>,
    /// How many frames the captures on the router saw.
    pub captured: usize,
}

impl Outcome {
    pub fn forwarded(&self) -> Option<&Frame> {
        self.frames.iter().find(|frame| frame.is_forwarded())
    }
}

/// For each flow of the case, its packets up to the first that did not arrive.
pub type Round = Vec<Vec<Outcome>>;

pub struct Hosts {
    tap: Tap,
    captures: Vec<Tap>,
    rounds: u16,
    pub packets: u64,
}

impl Hosts {
    pub fn new(outside: &Namespace) -> Self {
        Self { tap: Tap::on_all(outside), captures: Vec::new(), rounds: 0, packets: 0 }
    }

    pub fn capture(&mut self, router: &Namespace, port: usize) {
        self.captures.push(Tap::on_one(router, ROUTER_INDEX + port));
    }

    /// With `renews`, lasting flows open new connections too.
    pub fn round(&mut self, flows: &[Flow], renews: bool, script: &mut Script) -> Round {
        let allowed = sched_getaffinity(None).unwrap();
        let mut current = CpuSet::new();
        current.set(sched_getcpu());
        sched_setaffinity(None, &current).unwrap();
        let converse = |flow: &Flow| {
            self.converse(&Flow { is_short: flow.is_short || renews, ..*flow }, script)
        };
        let round = flows.iter().map(converse).collect();
        sched_setaffinity(None, &allowed).unwrap();
        self.rounds += 1;
        round
    }

    /// No two connections share a source port, so NAT never has to draw another.
    fn converse(&mut self, flow: &Flow, script: &mut Script) -> Vec<Outcome> {
        let generation = if flow.is_short { self.rounds + 1 } else { 0 };
        let client = (flow.source, 10_000 + generation * 64 + flow.id);
        let opening = (flow.port, [client, (flow.destination, flow.service)]);
        let turns: &[Turn] = match flow.protocol {
            Protocol::Tcp if flow.is_short || self.rounds == 0 => {
                &[Turn::Syn, Turn::SynAck, Turn::Request, Turn::Reply]
            }
            Protocol::Tcp | Protocol::Udp | Protocol::Echo => &[Turn::Request, Turn::Reply],
            // The router remembers it. During a repair it would do so for another route than without `lfa`.
            Protocol::TooBig(_) if self.rounds > 0 => &[],
            _ => &[Turn::Request],
        };
        let mut outcomes: Vec<Outcome> = Vec::new();
        for &turn in turns {
            let (port, ends) = match outcomes.last().map(Outcome::forwarded) {
                Some(None) => break,
                _ if turn == Turn::Reply
                    && matches!(flow.quirk, Some(Quirk::WrongChecksum | Quirk::LoneFragment)) =>
                {
                    break;
                }
                Some(Some(frame)) if turn.is_answer() => (frame.port, [frame.to, frame.from]),
                _ => opening,
            };
            let probe = Probe::new(flow, self.rounds, turn, port, ends);
            outcomes.push(self.send(&probe));
            script.sent(probe);
        }
        outcomes
    }

    /// The kernel handles a frame on the processor that sent it, nearly always before the sending
    /// call returns. What it puts off waits in that processor's queues, ahead of the sentinels.
    /// The caller has bound the thread to one processor, so no frame comes after the last sentinel.
    fn send(&mut self, probe: &Probe) -> Outcome {
        let index = if probe.hides_tag { LOOPBACK } else { OUTSIDE_INDEX + probe.port };
        for frame in &probe.frames {
            self.tap.send(index, frame, probe.unfinished);
            self.packets += 1;
        }
        let mut frames = Vec::new();
        for _ in 0..3 {
            self.tap.send(LOOPBACK, &SENTINEL, None);
            loop {
                let received = self.tap.receive(true).expect("the sentinel arrives");
                if received.bytes == SENTINEL {
                    break;
                }
                let port = received.index.wrapping_sub(OUTSIDE_INDEX);
                if port < PORTS.len() {
                    frames.extend(Frame::read(port, received.tag, received.bytes));
                }
            }
        }
        let seen = self.captures.iter().flat_map(|tap| iter::from_fn(|| tap.receive(false)));
        let captured = seen.filter_map(|it| Frame::read(0, it.tag, it.bytes)).count();
        Outcome { turn: probe.turn, source: probe.source, frames, captured }
    }
}
