//! One speaker in virtual time. Port `n` is in 10.0.n.0/24, where it is host 5.

use std::{
    cell::Cell,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use lfa_common::multicast::MAX_TREES;
use proptest::prelude::*;

use super::{
    Attribute::{Explicit, Loose, Other},
    message::{Assert, Entry, Hello, JoinPrune, Message},
    *,
};
use crate::{
    net::Family,
    protocol::{
        datagram::{Datagram, Fault, PIM},
        tree::TreeId,
    },
};

fn host(port: u32, number: u8) -> IpAddr {
    [10, 0, port as u8, number].into()
}

fn tree() -> TreeId {
    "192.0.2.1,232.1.1.1".parse().unwrap()
}

/// Sources lie behind host 1 on the primary port, and 9.0.0.n behind that on port n.
struct World {
    primary: Cell<u32>,
    active: Cell<u32>,
}

impl Surroundings for World {
    fn is_own(&self, address: IpAddr) -> bool {
        matches!(address, IpAddr::V4(address) if address.octets()[3] == 5)
    }

    fn rpf(&self, address: IpAddr) -> Option<Arc<Rpf>> {
        let hop =
            |ifindex, attributes| Hop { ifindex, addresses: vec![host(ifindex, 1)], attributes };
        let port = if let [9, 0, 0, port] = crate::net::octets(address)[..] {
            port.into()
        } else {
            self.primary.get()
        };
        let secondaries = [Ok(hop(2, vec![Loose([9, 9, 9, 9].into())])), Ok(hop(3, vec![]))];
        Some(Arc::new(Rpf { primary: hop(port, vec![]), metric: 20, secondaries }))
    }

    fn adjacent(&self, _: IpAddr) -> Option<Hop> {
        None
    }

    fn progress(&self, _: TreeId) -> Option<(u32, u64)> {
        Some((self.active.get(), 0))
    }
}

struct Bench {
    speaker: Speaker,
    world: World,
    now: Instant,
}

impl Bench {
    /// With one neighbour on each of ports 1 to 4, and static joins on port 5.
    fn new(statics: &[TreeId]) -> Self {
        let now = Instant::now();
        let mut bench = Self {
            speaker: Speaker::new(1, now),
            world: World { primary: 1.into(), active: 1.into() },
            now,
        };
        let config = Config {
            rendezvous: vec![("239.0.0.0/8".parse().unwrap(), [9, 0, 0, 3].into())],
            statics: statics.iter().map(|&tree| (tree, 5)).collect(),
            priority: 1,
            ..Config::default()
        };
        bench.speaker.configure(
            config,
            &(1..=5).map(|port| ((port, Family::V4), vec![host(port, 5)])).collect(),
            now,
        );
        (1..=4).for_each(|port| bench.hello(port, 1, true, 1));
        bench
    }

    fn hear(&mut self, port: u32, from: u8, payload: &[u8]) {
        let packet = Datagram {
            source: host(port, from),
            destination: [224, 0, 0, 13].into(),
            protocol: PIM,
            payload,
        };
        self.speaker.receive(port, &packet.to_bytes(), &self.world, self.now);
    }

    fn hello(&mut self, port: u32, from: u8, takes_attributes: bool, generation: u32) {
        let hello = Hello {
            holdtime: u16::MAX,
            takes_attributes,
            generation: Some(generation),
            ..Hello::default()
        };
        self.hear(port, from, &hello.to_bytes());
    }

    fn join(&mut self, port: u32, [from, to]: [u8; 2], is_join: bool, attributes: &[Attribute]) {
        let entry = Entry {
            tree: tree(),
            root: tree().source.unwrap(),
            is_join,
            is_rpt: false,
            attributes: attributes.to_vec(),
        };
        self.hear(
            port,
            from,
            &JoinPrune { upstream: host(port, to), holdtime: 210, entries: vec![entry] }
                .to_messages()[0],
        );
    }

    /// What it sends that many seconds later, Hellos and queries aside.
    fn after(&mut self, seconds: u64) -> Vec<String> {
        self.now += Duration::from_secs(seconds);
        self.speaker.advance(&self.world, self.now);
        let mut lines = Vec::new();
        for (port, bytes) in self.speaker.outbox.drain(..) {
            match Message::parse(Datagram::parse(&bytes).unwrap().payload, Family::V4) {
                Ok(Message::JoinPrune(message)) => {
                    lines.extend(message.entries.iter().map(|entry| {
                        format!(
                            "{} {} {:?}",
                            if entry.is_join { "join" } else { "prune" },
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
        lines
    }

    /// Past the first Hellos, which repeat the Joins.
    fn calm(mut self) -> Self {
        (0..6).for_each(|_| drop(self.after(1)));
        self
    }

    fn receivers(&self, tree: TreeId) -> Vec<u32> {
        self.speaker.flow(tree).into_iter().flat_map(|flow| flow.receivers.clone()).collect()
    }
}

const NOTHING: [&str; 0] = [];
const BOTH: [&str; 2] = ["join 10.0.1.1 []", "join 10.0.2.1 [Loose(9.9.9.9)]"];

#[test]
fn a_leaf_joins_twice_and_again_each_minute_and_when_a_neighbour_starts_over() {
    let mut bench = Bench::new(&[tree()]);
    assert_eq!(bench.after(0), BOTH);
    let mut bench = bench.calm();
    assert_eq!((bench.after(53), bench.after(1)), (vec![], BOTH.map(String::from).into()));
    bench.hello(1, 1, true, 2);
    assert_eq!(bench.after(0), BOTH);
}

#[test]
fn one_router_without_attributes_on_the_link_leaves_the_plain_alternate() {
    let mut bench = Bench::new(&[tree()]).calm();
    bench.hello(2, 9, false, 1);
    assert_eq!(bench.after(0), ["prune 10.0.2.1 []", "join 10.0.3.1 []"]);
    assert!(bench.speaker.flow(tree()).unwrap().reason.unwrap().contains("Join attributes"));
}

#[test]
fn a_transit_router_strips_its_own_vectors_and_follows_the_lowest_address() {
    let mut bench = Bench::new(&[]).calm();
    bench.join(4, [1, 5], true, &[Loose(host(9, 5)), Explicit(host(2, 1)), Other(9, vec![7])]);
    assert_eq!(bench.after(0), ["join 10.0.2.1 [Explicit(10.0.2.1), Other(9, [7])]"]);
    bench.join(3, [1, 5], true, &[Loose([9, 0, 0, 1].into())]);
    assert_eq!(bench.after(0), ["join 10.0.1.1 [Loose(9.0.0.1)]", "prune 10.0.2.1 []"]);
    assert_eq!(bench.speaker.flow(tree()).unwrap().ways[0].feeds, [3, 4].into());
    bench.join(3, [1, 5], true, &[Explicit(host(3, 5))]);
    assert_eq!(
        bench.after(0),
        ["join 10.0.1.1 []", "join 10.0.2.1 [Explicit(10.0.2.1), Other(9, [7])]"]
    );
    assert_eq!(bench.after(210), ["prune 10.0.1.1 []", "prune 10.0.2.1 []"]);
    assert_eq!(bench.speaker.flows().count(), 0);
}

#[test]
fn an_explicit_vector_waits_for_its_neighbour() {
    let mut bench = Bench::new(&[]).calm();
    bench.join(4, [1, 5], true, &[Explicit(host(2, 7))]);
    assert_eq!(bench.after(0), NOTHING);
    bench.hello(2, 7, true, 1);
    assert_eq!(bench.after(0), ["join 10.0.2.7 [Explicit(10.0.2.7)]"]);
}

#[test]
fn prunes_on_a_lan_are_overridden_in_both_roles() {
    let mut bench = Bench::new(&[]).calm();
    [1, 4].into_iter().for_each(|port| bench.hello(port, 2, true, 1));
    bench.join(4, [1, 5], true, &[]);
    bench.after(0);
    bench.join(1, [2, 1], false, &[]);
    assert_eq!(bench.after(0), ["join 10.0.1.1 []"]);
    bench.join(4, [1, 5], false, &[]);
    assert_eq!(bench.after(2), NOTHING);
    bench.join(4, [2, 5], true, &[]);
    assert_eq!(bench.after(9), NOTHING);
    bench.join(4, [2, 5], false, &[]);
    assert_eq!(bench.after(3), ["prune 10.0.1.1 []", "prune 10.0.4.5 []"]);
}

#[test]
fn the_better_assert_forwards_and_gets_the_joins() {
    let mut bench = Bench::new(&[tree()]).calm();
    let assert =
        |metric| Assert { group: tree().group, source: tree().source.unwrap(), metric }.to_bytes();
    [(5, 9), (2, 9)].into_iter().for_each(|(port, from)| bench.hello(port, from, true, 1));
    bench.speaker.stray(5, tree().source.unwrap(), tree().group, &bench.world, bench.now);
    bench.hear(5, 9, &assert(21));
    assert_eq!(bench.after(0), ["assert 5 20", "assert 5 20"]);
    for (metric, receivers) in [(20, &[][..]), (u64::MAX, &[5]), (19, &[])] {
        bench.hear(5, 9, &assert(metric));
        bench.after(0);
        assert_eq!(bench.receivers(tree()), receivers);
    }
    bench.hear(2, 9, &assert(1));
    assert_eq!(bench.after(0), ["prune 10.0.2.1 []", "join 10.0.2.9 []"]);
    bench.after(180);
    assert_eq!(bench.receivers(tree()), [5]);
}

#[test]
fn a_shared_tree_goes_to_the_rp_and_can_lose_a_port_for_one_source() {
    let (shared, own): (TreeId, TreeId) =
        ("*,239.1.1.1".parse().unwrap(), "192.0.2.1,239.1.1.1".parse().unwrap());
    let mut bench = Bench::new(&[shared, "*,238.1.1.1".parse().unwrap()]);
    assert_eq!(bench.after(0), [BOTH[1], "join 10.0.3.1 []"]);
    let mut bench = bench.calm();
    bench.hello(5, 9, true, 1);
    bench.hear(
        5,
        9,
        &Assert { group: own.group, source: own.source.unwrap(), metric: 99 }.to_bytes(),
    );
    assert_eq!(bench.after(0), NOTHING);
    assert_eq!(
        (bench.receivers(shared), bench.speaker.flow(own).unwrap().receivers.len()),
        (vec![5], 0)
    );
}

#[test]
fn the_old_way_is_pruned_only_once_the_new_one_delivers() {
    let mut bench = Bench::new(&[tree()]).calm();
    bench.world.primary.set(4);
    bench.speaker.reconsider();
    assert_eq!((bench.after(0), bench.after(9)), (vec!["join 10.0.4.1 []".to_owned()], vec![]));
    bench.world.active.set(4);
    assert_eq!(bench.after(1), ["prune 10.0.1.1 []"]);
}

#[test]
fn the_designated_router_is_by_priority_only_if_all_announce_one() {
    let mut bench = Bench::new(&[]);
    for (from, priority, designated) in [(9, Some(0), 5), (2, Some(7), 2), (3, None, 9)] {
        bench.hear(5, from, &Hello { holdtime: 9, priority, ..Hello::default() }.to_bytes());
        assert_eq!(bench.speaker.ports()[&(5, Family::V4)].designated(), host(5, designated));
    }
}

#[test]
fn past_the_limit_the_trees_that_stand_are_kept() {
    let trees: Vec<_> = (0..MAX_TREES as u32)
        .map(|n| TreeId { group: IpAddr::V4((0xe802_0000 + n).into()), ..tree() })
        .collect();
    let mut bench = Bench::new(&trees);
    assert_eq!(bench.after(0).len(), 2 * MAX_TREES);
    bench.join(4, [1, 5], true, &[]);
    bench.join(4, [8, 5], true, &[]);
    assert_eq!(bench.speaker.faults, [(Fault::NotNeighbor, 1), (Fault::OverLimit, 1)].into());
    assert_eq!(bench.after(60).len(), 2 * MAX_TREES);
}

proptest! {
    #[test]
    fn damaged_messages_never_panic(kind in 0..3_usize, cut in 4..80_usize, changes in prop::collection::vec((0..80_usize, any::<u8>()), 0..4)) {
        let mut bench = Bench::new(&[tree()]);
        let entry = Entry { tree: tree(), root: host(7, 7), is_join: true, is_rpt: false, attributes: vec![Loose(host(8, 8)), Other(9, vec![1])] };
        let mut bytes = [
            Hello { addresses: vec![host(1, 3)], generation: Some(4), ..Hello::default() }.to_bytes(),
            JoinPrune { upstream: host(1, 5), holdtime: 9, entries: vec![entry; 2] }.to_messages().remove(0),
            Assert { group: tree().group, source: host(7, 7), metric: 3 }.to_bytes(),
        ][kind].clone();
        let length = bytes.len();
        changes.into_iter().for_each(|(at, value)| bytes[at % length] = value);
        bench.hear(1, 1, &bytes[..cut.min(length)]);
        bench.after(1);
        prop_assert_eq!(bench.receivers(tree()).last().copied(), Some(5));
    }
}
