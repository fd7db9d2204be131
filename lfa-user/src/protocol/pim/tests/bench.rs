//! One speaker in virtual time. Port `n` is in 10.0.n.0/24, where it is host 5.

use std::{
    cell::Cell,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    net::{self, Family},
    protocol::{
        datagram::{Datagram, PIM},
        pim::{
            Attribute::{self, Loose},
            Config, Hop, Policy, Progress, Rendezvous, Rpf, Site, Speaker, Surroundings,
            message::{Entry, Hello, JoinPrune, Message, Unicast},
        },
        tree::TreeId,
    },
};

pub const NOTHING: [&str; 0] = [];
pub const RP: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(9, 0, 0, 3));

pub fn host(port: u32, number: u8) -> IpAddr {
    [10, 0, port as u8, number].into()
}

pub fn tree() -> TreeId {
    "192.0.2.1,232.1.1.1".parse().unwrap()
}

/// Sources lie behind host 1 on the primary port, and 9.0.0.n behind that on port n. There is
/// no route to 198.0.0.0/8, and 203.0.0.0/8 is BGP's, by 9.0.0.4.
pub struct World {
    pub primary: Cell<u32>,
    /// The port whose copy a source's tree has made active.
    pub active: Cell<u32>,
}

impl Surroundings for World {
    fn is_own(&self, address: IpAddr) -> bool {
        matches!(address, IpAddr::V4(address) if address.octets()[3] == 5)
    }

    fn rpf(&self, address: IpAddr) -> Option<Arc<Rpf>> {
        let hop =
            |ifindex, attributes| Hop { ifindex, addresses: vec![host(ifindex, 1)], attributes };
        let (port, next_hop) = match net::octets(address)[..] {
            _ if self.is_own(address) => return None,
            [198, ..] => return None,
            [203, ..] => (4, Some([9, 0, 0, 4].into())),
            [10, 0, port, _] => return Some(Arc::new(Rpf::attached(port.into()))),
            [9, 0, 0, port] => (port.into(), None),
            _ => (self.primary.get(), None),
        };
        let secondaries = [Ok(hop(2, vec![Loose([9, 9, 9, 9].into())])), Ok(hop(3, vec![]))];
        Some(Arc::new(Rpf { primary: hop(port, vec![]), metric: 20, secondaries, next_hop }))
    }

    fn adjacent(&self, _: IpAddr) -> Option<Hop> {
        None
    }

    fn progress(&self, tree: TreeId) -> Option<Progress> {
        let active = if tree.source.is_some() { self.active.get() } else { 3 };
        Some(Progress { active, has_delivered: true, accepted: 0 })
    }
}

pub struct Bench {
    pub speaker: Speaker,
    pub world: World,
    pub now: Instant,
}

/// A UDP packet of a source's tree, with a TTL of 9.
pub fn packet(tree: TreeId, number: u8) -> Vec<u8> {
    let mut bytes = vec![0x45, 0, 0, 29, 0, 0, 0, 0, 9, 17, 0, 0];
    bytes.extend([tree.source.unwrap(), tree.group].map(net::octets).concat());
    let sum = crate::wire::checksum(&[&bytes]);
    bytes[10..12].copy_from_slice(&sum.to_be_bytes());
    [&bytes[..], &[0, 9, 0, 9, 0, 9, 0, 0, number]].concat()
}

impl Bench {
    /// With one neighbour on each of ports 1 to 4, and static joins on port 5.
    pub fn new(statics: &[TreeId]) -> Self {
        Self::with(statics, |_| {})
    }

    pub fn with(statics: &[TreeId], change: impl FnOnce(&mut Policy)) -> Self {
        let now = Instant::now();
        let mut bench = Self {
            speaker: Speaker::new(1, now),
            world: World { primary: 1.into(), active: 1.into() },
            now,
        };
        let rp = Rendezvous {
            groups: "239.0.0.0/8".parse().unwrap(),
            address: RP,
            is_bidirectional: false,
        };
        let mut config = Config {
            policy: Policy { rendezvous: vec![rp], ..Policy::default() },
            statics: statics.iter().map(|&tree| (tree, 5)).collect(),
            ..Config::default()
        };
        change(&mut config.policy);
        let site = |port| Site {
            addresses: vec![host(port, 5)],
            subnets: vec![ipnet::IpNet::new(host(port, 0), 24).unwrap()],
            is_passive: port == 6,
        };
        bench.speaker.configure(
            config,
            &(1..=6).map(|port| ((port, Family::V4), site(port))).collect(),
            now,
        );
        (1..=4).for_each(|port| bench.hello(port, 1, true, 1));
        bench
    }

    /// An IGMPv2 report.
    pub fn report(&mut self, port: u32, group: IpAddr) {
        let payload = &[vec![0x16, 0, 0, 0], net::octets(group)].concat();
        let report = Datagram { source: host(port, 99), destination: group, protocol: 2, payload };
        self.speaker.receive(port, &report.to_bytes(), &self.world, self.now);
    }

    /// An IGMPv3 report with one record of this type, which names the tree's source if it has one.
    pub fn record(&mut self, port: u32, kind: u8, tree: TreeId) {
        let head = vec![0x22, 0, 0, 0, 0, 0, 0, 1, kind, 0, 0, tree.source.is_some().into()];
        let source = tree.source.map(net::octets).unwrap_or_default();
        let payload = &[head, net::octets(tree.group), source].concat();
        let destination = [224, 0, 0, 22].into();
        let report = Datagram { source: host(port, 99), destination, protocol: 2, payload };
        self.speaker.receive(port, &report.to_bytes(), &self.world, self.now);
    }

    pub fn see(&mut self, port: u32, tree: TreeId, number: u8, is_accepted: bool) {
        self.speaker.observe(port, &packet(tree, number), is_accepted, &self.world, self.now);
    }

    pub fn entries(&mut self, port: u32, [from, to]: [u8; 2], entries: Vec<Entry>) {
        let message = JoinPrune { upstream: host(port, to), holdtime: 210, entries };
        self.hear(port, from, &message.to_messages()[0]);
    }

    pub fn hear(&mut self, port: u32, from: u8, payload: &[u8]) {
        let packet = Datagram {
            source: host(port, from),
            destination: [224, 0, 0, 13].into(),
            protocol: PIM,
            payload,
        };
        self.speaker.receive(port, &packet.to_bytes(), &self.world, self.now);
    }

    pub fn hello(&mut self, port: u32, from: u8, takes_attributes: bool, generation: u32) {
        let hello = Hello {
            holdtime: u16::MAX,
            takes_attributes,
            generation: Some(generation),
            ..Hello::default()
        };
        self.hear(port, from, &hello.to_bytes());
    }

    pub fn join(
        &mut self,
        port: u32,
        [from, to]: [u8; 2],
        is_join: bool,
        attributes: &[Attribute],
    ) {
        let join = Entry::join(tree(), tree().source.unwrap(), attributes.to_vec());
        self.entries(port, [from, to], vec![Entry { is_join, ..join }]);
    }

    /// What it sends that many seconds later, Hellos and queries aside.
    pub fn after(&mut self, seconds: u64) -> Vec<String> {
        self.now += Duration::from_secs(seconds);
        self.speaker.advance(&self.world, self.now);
        let mut lines = Vec::new();
        for (port, bytes) in self.speaker.outbox.drain(..) {
            match Message::parse(Datagram::parse(&bytes).unwrap().payload, Family::V4) {
                Ok(Message::JoinPrune(message)) => {
                    lines.extend(message.entries.iter().map(|entry| {
                        format!(
                            "{}{} {} {:?}",
                            if entry.is_join { "join" } else { "prune" },
                            if entry.is_rpt {
                                " rpt"
                            } else if entry.tree.source.is_none() {
                                " *"
                            } else {
                                ""
                            },
                            message.upstream,
                            entry.attributes
                        )
                    }))
                }
                Ok(Message::Assert(assert)) => {
                    lines.push(format!("assert {port} {}", assert.metric as i64))
                }
                _ => {}
            }
        }
        for routed in self.speaker.routed.drain(..) {
            let kind = match routed.parse().unwrap() {
                Unicast::Register(_) => format!("register {}", routed.payload.last().unwrap()),
                Unicast::Probe(_) => "probe".to_owned(),
                Unicast::Stop(_) => "stop".to_owned(),
            };
            lines.push(format!("{kind} {}>{}", routed.source, routed.destination));
        }
        let forwarded = self.speaker.forwarded.drain(..);
        lines.extend(
            forwarded
                .map(|(port, bytes)| format!("packet {} on {port}, TTL {}", bytes[28], bytes[8])),
        );
        lines
    }

    /// Past the first Hellos, which repeat the Joins.
    pub fn calm(mut self) -> Self {
        (0..6).for_each(|_| drop(self.after(1)));
        self
    }

    pub fn receivers(&self, tree: TreeId) -> Vec<u32> {
        self.speaker.flow(tree).into_iter().flat_map(|flow| flow.receivers.clone()).collect()
    }
}
