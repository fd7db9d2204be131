//! The adjacencies in virtual time, on a machine whose link `n` is the interface `p{n}`.

use std::{
    collections::BTreeMap,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{Adjacencies, Fault, State};
use crate::{
    kernel::{
        interfaces::{Interface, Interfaces},
        neighbors::{Neighbor, NeighborKey},
    },
    model::{Adjacency, Gateway, Link, LinkName, Needs, Role},
};

pub const WAIT: Duration = Duration::from_secs(2);
pub const PORTS: std::ops::RangeInclusive<u32> = 1..=3;

pub fn name(port: u32) -> LinkName {
    format!("p{port}").into()
}

pub fn gateway(port: u32) -> Gateway {
    Gateway { link: name(port), address: IpAddr::from([10, 0, port as u8, 2]) }
}

pub struct Machine {
    pub adjacencies: Adjacencies,
    pub interfaces: Interfaces,
    pub now: Instant,
}

impl Machine {
    pub fn new() -> Self {
        let interface = |port: u32| Interface {
            index: port,
            name: name(port).to_string(),
            admin_up: true,
            carrier: true,
            is_running: true,
            mac: Some([2; 6]),
            addresses: vec![IpAddr::from([10, 0, port as u8, 1])],
            ..Interface::default()
        };
        let (interfaces, now) =
            (PORTS.map(|port| (port, interface(port))).collect(), Instant::now());
        let mut machine =
            Self { adjacencies: Adjacencies::new(WAIT, BTreeMap::new(), now), interfaces, now };
        machine.survey();
        PORTS.for_each(|port| machine.answer(port, true));
        machine
    }

    pub fn survey(&mut self) {
        self.now += Duration::from_nanos(1);
        self.adjacencies.set_interfaces(Arc::new(self.interfaces.clone()), self.now, self.now);
    }

    pub fn answer(&mut self, port: u32, answers: bool) {
        let neighbor = Neighbor {
            mac: answers.then_some([4; 6]),
            has_failed: !answers,
            ..Neighbor::default()
        };
        // The kernel gives up twice on a gateway that is gone: by unicast, and then by broadcast.
        for _ in 0..2 {
            let key = NeighborKey { ifindex: port, address: gateway(port).address };
            self.adjacencies.set_neighbor(key, neighbor);
        }
    }

    /// The detector reports a loss at once, and a return waits for a survey.
    pub fn set_carrier(&mut self, port: u32, carrier: bool) {
        let interface = self.interfaces.get_mut(&port).unwrap();
        interface.carrier_losses += u32::from(interface.carrier && !carrier);
        interface.carrier = carrier;
        if carrier { self.survey() } else { self.adjacencies.carrier_lost(&name(port), self.now) }
    }

    pub fn set_bfd(&mut self, port: u32, is_up: bool) {
        self.adjacencies.set_bfd(&name(port), &[gateway(port).address], !is_up, self.now);
    }

    fn wait(&mut self, time: Duration) {
        self.now += time;
        self.adjacencies.advance(self.now);
    }

    fn state(&self, port: u32) -> State {
        self.adjacencies.state(&gateway(port))
    }
}

fn needs() -> Arc<Needs> {
    let adjacency = |port| {
        Arc::new(Adjacency {
            link: name(port),
            neighbor: format!("N{port}"),
            addresses: vec![gateway(port).address],
        })
    };
    Arc::new(Needs {
        links: PORTS.map(|port| (name(port), Link { role: Role::Core, site: None })).collect(),
        adjacencies: PORTS.map(adjacency).collect(),
        gateways: PORTS.map(gateway).collect(),
        ..Needs::default()
    })
}

fn running() -> Machine {
    let mut machine = Machine::new();
    machine.adjacencies.set_needs(needs(), machine.now);
    machine.adjacencies.take_changes();
    machine
}

#[test]
fn the_state_follows_the_facts_through_any_sequence_of_events_and_each_change_is_reported() {
    proptest::proptest!(proptest::test_runner::Config::with_cases(200), |(seed: u64)| {
        let (mut machine, mut rng) = (running(), fastrand::Rng::with_seed(seed));
        // For each port: carrier, BFD and answers, and when one of the first two last came back.
        let mut facts = [([true; 3], None::<Instant>); 4];
        for step in 0..300 {
            let (port, works, kind) = (rng.u32(PORTS), rng.u8(..5) > 1, rng.usize(..5));
            let before: Vec<_> = PORTS.map(|port| machine.state(port)).collect();
            match kind {
                0 => machine.set_carrier(port, works),
                1 => machine.set_bfd(port, works),
                2 => machine.answer(port, works),
                3 => machine.survey(),
                _ => machine.wait(Duration::from_millis(rng.u64(..3000))),
            }
            let (all, returned) = &mut facts[port as usize];
            if kind < 3 && !std::mem::replace(&mut all[kind], works) && works && kind < 2 {
                *returned = Some(machine.now);
            }
            let changes = machine.adjacencies.take_changes();
            for (port, old) in PORTS.zip(before) {
                let ((all, returned), new) = (facts[port as usize], machine.state(port));
                let at = format!("seed {seed}, step {step}, port {port}: {old:?} to {new:?}");
                assert_eq!(new.is_down(), all.contains(&false), "{at}");
                let calm = returned.map_or(Duration::MAX, |since| machine.now - since);
                assert!(!new.is_trusted() || calm >= WAIT, "{at}");
                assert!(new.is_down() || new.is_trusted() || calm < WAIT * 32, "{at}");
                if let State::Damped { until } = new {
                    assert!(
                        machine.adjacencies.deadline().is_some_and(|deadline| deadline <= until),
                        "{at}"
                    );
                }
                assert!(new == old || changes.links.contains(&name(port)), "{at}");
                let failovers = changes
                    .failures
                    .iter()
                    .filter(|failure| failure.link == name(port) && failure.is_failover);
                assert!(!(old.is_trusted() && new.is_down()) || failovers.count() == 1, "{at}");
            }
        }
    });
}

#[test]
fn a_survey_from_before_a_failure_does_not_undo_it() {
    let mut machine = running();
    let (stale, began) = (Arc::new(machine.interfaces.clone()), machine.now);
    machine.wait(Duration::from_millis(1));
    machine.set_carrier(1, false);
    machine.adjacencies.set_interfaces(stale, began, machine.now);
    assert_eq!(machine.state(1), State::Down(Fault::NoCarrier));
}

#[test]
fn a_flap_between_two_surveys_is_a_failure() {
    let mut machine = running();
    machine.interfaces.get_mut(&1).unwrap().carrier_losses += 1;
    machine.survey();
    assert_eq!(machine.state(1), State::Damped { until: machine.now + WAIT });
    assert_eq!(machine.adjacencies.link("p1").unwrap().failures, 1);
}

#[test]
fn a_missing_address_is_a_failure_only_after_a_failed_link_or_a_failed_question() {
    let mut machine = running();
    let flush = |machine: &mut Machine| {
        machine.adjacencies.set_neighbor(
            NeighborKey { ifindex: 1, address: gateway(1).address },
            Neighbor::default(),
        )
    };
    flush(&mut machine);
    assert_eq!(machine.state(1), State::Resolving);
    machine.set_carrier(1, false);
    machine.set_carrier(1, true);
    machine.wait(WAIT);
    assert_eq!(machine.state(1), State::Down(Fault::Unanswered(gateway(1).address)));
    machine.answer(1, true);
    assert_eq!(machine.state(1), State::Up);
    machine.answer(1, false);
    flush(&mut machine);
    assert!(machine.state(1).is_down());
}

#[test]
fn a_lost_neighbour_is_listed_while_its_interface_lasts_and_forgotten_with_it() {
    let mut machine = running();
    machine.set_carrier(1, false);
    machine.adjacencies.set_needs(Arc::default(), machine.now);
    assert_eq!(
        machine.adjacencies.iter().map(|adjacency| &*adjacency.neighbor).collect::<Vec<_>>(),
        ["N1"]
    );
    machine.interfaces.get_mut(&1).unwrap().name = "renamed".to_owned();
    machine.interfaces.remove(&2);
    machine.survey();
    assert_eq!(machine.adjacencies.iter().count(), 0);
    assert_eq!(machine.adjacencies.links().map(|(name, _)| &**name).collect::<Vec<_>>(), ["p3"]);
    assert_eq!(machine.adjacencies.memory(), BTreeMap::new());
}

#[test]
fn a_successor_keeps_the_damping_and_the_neighbours_that_do_not_answer() {
    let mut old = running();
    for carrier in [false, true, false, true] {
        old.set_carrier(1, carrier);
    }
    old.set_bfd(2, false);
    old.set_bfd(2, true);
    old.answer(3, false);
    let mut new =
        Machine { adjacencies: Adjacencies::new(WAIT, old.adjacencies.memory(), old.now), ..old };
    new.survey();
    [1, 2].into_iter().for_each(|port| new.answer(port, true));
    new.adjacencies.set_needs(needs(), new.now);
    let expected = [
        State::Damped { until: new.now + WAIT * 2 },
        State::Damped { until: new.now + WAIT },
        State::Down(Fault::Unanswered(gateway(3).address)),
    ];
    assert_eq!([1, 2, 3].map(|port| new.state(port)), expected);
}
