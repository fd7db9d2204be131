//! Two routers before one LAN, and what cannot be served.

use std::time::Duration;

use super::bench::{Bench, NOTHING, host, tree};
use crate::protocol::{
    datagram::{Datagram, Fault, PIM},
    pim::message::{Entry, Hello},
    tree::TreeId,
};

/// With an older host on port 5, which is mapped to the tree's source.
fn with_receiver() -> Bench {
    let mapping = ("232.1.0.0/16".parse().unwrap(), tree().source.unwrap());
    let mut bench = Bench::with(&[], |policy| policy.mappings.push(mapping)).calm();
    bench.report(5, tree().group);
    bench
}

fn standby(bench: &Bench) -> Vec<(u32, std::net::IpAddr)> {
    bench.speaker.flow(tree()).into_iter().flat_map(|flow| flow.standby.clone()).collect()
}

#[test]
fn only_the_next_designated_router_stands_by_and_bfd_makes_it_forward() {
    let mut bench = Bench::with(&[], |policy| {
        policy.mappings.push((tree().group.into(), tree().source.unwrap()))
    });
    [8, 9].into_iter().for_each(|from| bench.hello(5, from, true, 1));
    let mut bench = bench.calm();
    bench.report(5, tree().group);
    assert_eq!(bench.after(0), NOTHING);
    bench.speaker.set_silent(5, host(5, 8), true, bench.now);
    assert_eq!(bench.after(0).len(), 2);
    assert_eq!((bench.receivers(tree()), standby(&bench)), (vec![], vec![(5, host(5, 9))]));
    bench.speaker.set_silent(5, host(5, 9), true, bench.now);
    assert_eq!(bench.after(0), NOTHING);
    assert_eq!((bench.receivers(tree()), standby(&bench)), (vec![5], vec![]));
}

#[test]
fn a_former_designated_router_forwards_until_the_new_one_does_or_for_15_seconds() {
    for is_seen in [true, false] {
        let mut bench = with_receiver();
        bench.after(0);
        bench.hello(5, 9, true, 1);
        [0, 14].into_iter().for_each(|seconds| drop(bench.after(seconds)));
        assert_eq!(bench.receivers(tree()), [5]);
        if is_seen {
            bench.see(5, tree(), 0, false);
        }
        assert_eq!(bench.after((!is_seen).into()), NOTHING);
        assert_eq!((bench.receivers(tree()), standby(&bench)), (vec![], vec![(5, host(5, 9))]));
    }
}

#[test]
fn a_hello_from_another_subnet_or_on_a_passive_port_elects_nobody() {
    let mut bench = with_receiver();
    let payload = &Hello { holdtime: 99, ..Hello::default() }.to_bytes();
    let hello = Datagram {
        source: host(7, 9),
        destination: [224, 0, 0, 13].into(),
        protocol: PIM,
        payload,
    };
    bench.speaker.receive(5, &hello.to_bytes(), &bench.world, bench.now);
    bench.hello(6, 9, true, 1);
    bench.report(6, tree().group);
    bench.after(20);
    assert_eq!(bench.receivers(tree()), [5, 6]);
    assert_eq!(bench.speaker.faults, [(Fault::NotNeighbor, 1), (Fault::OffLink, 1)].into());
}

#[test]
fn hellos_keep_the_set_pace_and_none_leaves_a_passive_port() {
    let mut bench = Bench::with(&[], |policy| policy.hello_period = Duration::from_millis(250));
    let mut hellos = [0; 7];
    for _ in 0..40 {
        bench.speaker.advance(&bench.world, bench.now);
        bench.now += Duration::from_millis(50);
        for (port, bytes) in bench.speaker.outbox.drain(..) {
            hellos[port as usize] += usize::from(Datagram::parse(&bytes).unwrap().protocol == PIM);
        }
    }
    assert_eq!(hellos, [0, 8, 8, 8, 8, 8, 0]);
}

#[test]
fn each_join_that_cannot_be_served_is_listed_with_its_reason_while_it_holds() {
    let mut bench = Bench::new(&[]).calm();
    let id = |text: &str| text.parse::<TreeId>().unwrap();
    ["232.1.1.1", "238.1.1.1"]
        .into_iter()
        .for_each(|group| bench.report(5, group.parse().unwrap()));
    let unrouted = id("198.51.100.1,232.2.2.2");
    bench.entries(
        4,
        [1, 5],
        vec![
            Entry::join(unrouted, unrouted.source.unwrap(), vec![]),
            Entry::join(id("*,238.2.2.2"), host(9, 9), vec![]),
            Entry::join(id("*,239.2.2.2"), host(9, 9), vec![]),
        ],
    );
    assert_eq!(bench.after(0), NOTHING);
    let listed = bench.speaker.unserved(bench.now);
    assert_eq!(listed.len(), 5);
    for ((_, _, why), part) in
        listed.iter().zip(["--ssm-map", "no route", "--rp", "--rp", "another RP"])
    {
        assert!(why.contains(part), "{why}");
    }
    bench.after(261);
    assert!(bench.speaker.unserved(bench.now).is_empty());
}
