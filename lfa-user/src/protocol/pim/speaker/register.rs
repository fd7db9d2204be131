//! Registers, at a source's designated router and at the RP (RFC 7761 section 4.4).

use std::{
    collections::BTreeSet,
    net::IpAddr,
    time::{Duration, Instant},
};

use lfa_common::{multicast::admits, word::Word};

use super::{
    Speaker,
    registration::{Registration, State},
    state::Tree,
};
use crate::{
    net,
    protocol::{
        datagram::Fault,
        pim::{
            message::{Routed, Unicast},
            upstream::Surroundings,
        },
        stream::Packet,
        tree::TreeId,
    },
};

const SUPPRESSION: Duration = Duration::from_secs(60);
const PROBE_TIME: Duration = Duration::from_secs(5);
/// Between two Registers of any source, in each direction.
const GAP: Duration = Duration::from_micros(100);

/// The rate limits of the Registers that are sent, and of those that are taken in.
pub struct Pace {
    start: Instant,
    sent: Word,
    heard: Word,
}

impl Pace {
    pub fn new(start: Instant) -> Self {
        Self { start, sent: Word::default(), heard: Word::default() }
    }

    fn admit(&self, due: &Word, now: Instant) -> Result<(), Fault> {
        let [now, gap] = [now - self.start, GAP].map(|time| time.as_nanos() as u64);
        admits(due, now, gap).then_some(()).ok_or(Fault::RateLimited)
    }
}

impl Speaker {
    /// An address that the RP can answer, for a source on this port.
    fn registering_address(&self, ifindex: u32, id: TreeId) -> Option<IpAddr> {
        let all = self.ports.iter().filter(|((_, family), _)| *family == id.family());
        let (own, others): (Vec<_>, Vec<_>) = all.partition(|((port, _), _)| *port == ifindex);
        let addresses = own.into_iter().chain(others).flat_map(|(_, port)| &port.site.addresses);
        let mut routable = addresses.filter(|it| !net::is_link_local(**it) && !it.is_unspecified());
        id.source
            .filter(|_| self.config.local == Some(ifindex))
            .or_else(|| routable.next().copied())
    }

    /// Sends the packet of a source on this port to the RP, if that wants it.
    pub(super) fn register(
        &mut self,
        port: u32,
        packet: Packet<'_>,
        now: Instant,
    ) -> Result<(), Fault> {
        let registration: Option<Registration> =
            self.trees.get(&packet.tree).and_then(|tree| tree.source.registration);
        if let Some(Registration { rp, state: State::Sending }) = registration
            && let Some(from) = self.registering_address(port, packet.tree)
        {
            self.registers.admit(&self.registers.sent, now)?;
            self.routed.extend(packet.forwarded().map(|bytes| Routed::register(from, rp, &bytes)));
        }
        Ok(())
    }

    /// Acts on the timer of a source that the RP has stopped.
    pub(super) fn probe(&mut self, id: TreeId, tree: &mut Tree, now: Instant) {
        let Some(Registration { rp, state }) = &mut tree.source.registration else { return };
        match *state {
            State::Stopped(until) if now >= until => {
                *state = State::Probing(now + PROBE_TIME);
                let port: Option<u32> = tree.flow.ways.first().map(|way| way.hop.ifindex);
                let ends: Option<(IpAddr, IpAddr)> =
                    port.and_then(|port| self.registering_address(port, id)).zip(id.source);
                self.routed
                    .extend(ends.map(|(from, source)| Routed::probe(from, *rp, source, id.group)));
            }
            State::Probing(until) if now >= until => {
                *state = State::Sending;
                self.marked.insert(id);
            }
            _ => {}
        }
    }

    /// A PIM message to one of this router's addresses.
    pub fn receive_routed(&mut self, routed: &Routed, around: &impl Surroundings, now: Instant) {
        let outcome: Result<(), Fault> = routed.parse().and_then(|message| match message {
            Unicast::Stop(id) => self.stop(routed.source, id, now),
            _ => self.serve(routed, message, around, now),
        });
        self.count(outcome);
    }

    fn stop(&mut self, from: IpAddr, id: TreeId, now: Instant) -> Result<(), Fault> {
        if self.config.policy.sparse_rp(id.group) != Some(from) {
            return Err(Fault::NotNeighbor);
        }
        let named = self.trees.range_mut(id..).take_while(|(other, _)| {
            other.group == id.group && id.source.is_none_or(|_| **other == id)
        });
        for (&id, tree) in named {
            let Some(Registration { state, .. }) = &mut tree.source.registration else { continue };
            if !matches!(state, State::Stopped(_)) {
                *state =
                    State::Stopped(now + SUPPRESSION.mul_f64(0.5 + self.random.f64()) - PROBE_TIME);
                self.marked.insert(id);
            }
        }
        Ok(())
    }

    /// Section 4.4.2, for an RP that always joins the source's tree.
    fn serve(
        &mut self,
        routed: &Routed,
        message: Unicast<'_>,
        around: &impl Surroundings,
        now: Instant,
    ) -> Result<(), Fault> {
        self.registers.admit(&self.registers.heard, now)?;
        let id: TreeId = message.tree();
        let stop: Routed = Routed::stop(routed.destination, routed.source, id);
        let is_rp: bool = self.config.policy.sparse_rp(id.group) == Some(routed.destination);
        let outcome: Result<(), Fault> =
            if is_rp { self.hear_source(id, around, now) } else { Err(Fault::Unsupported) };
        let Some(tree) = self.trees.get_mut(&id).filter(|_| outcome.is_ok()) else {
            self.routed.push(stop);
            return outcome;
        };
        if tree.source.native.is_some() || tree.flow.receivers.is_empty() {
            self.routed.push(stop);
        }
        if let Unicast::Register(packet) = message
            && tree.source.native.as_mut().is_none_or(|native| native.has_missed(packet, now))
        {
            let ports: BTreeSet<u32> = &tree.source.inherited & &tree.flow.receivers;
            self.forward(packet, &ports);
        }
        Ok(())
    }
}
