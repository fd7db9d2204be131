//! Joins, vectors and Asserts.

use std::net::IpAddr;

use lfa_common::multicast::MAX_TREES;

use super::bench::{Bench, NOTHING, host, tree};
use crate::{
    net::Family,
    protocol::{
        datagram::Fault,
        pim::{
            Attribute::{Explicit, Loose, Other},
            message::{Assert, Entry, Hello},
        },
        tree::TreeId,
    },
};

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
fn a_secondary_gives_way_while_a_router_on_its_lan_joins_the_stream_here() {
    // Router 1 is the secondary's own next hop, whose shortest path leads back here.
    for from in [1, 9] {
        let mut bench = Bench::new(&[tree()]);
        bench.hello(2, 9, true, 1);
        let mut bench = bench.calm();
        bench.join(2, [from, 5], true, &[]);
        assert_eq!(bench.after(0), ["prune 10.0.2.1 []"]);
        assert_eq!(bench.receivers(tree()), [2, 5]);
        assert!(bench.speaker.flow(tree()).unwrap().reason.unwrap().contains("on a LAN"));
        bench.join(2, [from, 5], false, &[]);
        bench.after(0);
        assert!(bench.after(3).contains(&BOTH[1].to_owned()));
    }
}

#[test]
fn two_routers_that_are_each_other_s_alternate_on_a_lan_keep_their_joins() {
    let mut bench = Bench::new(&[tree()]);
    [2, 3].into_iter().for_each(|port| bench.hello(port, 9, false, 1));
    let mut bench = bench.calm();
    bench.join(3, [1, 5], true, &[]);
    assert_eq!(bench.after(0), NOTHING);
    bench.join(3, [9, 5], true, &[]);
    assert_eq!(bench.after(0), ["prune 10.0.3.1 []"]);
}

#[test]
fn the_better_assert_forwards_and_gets_the_joins() {
    let mut bench = Bench::new(&[tree()]).calm();
    let assert =
        |metric| Assert { group: tree().group, source: tree().source.unwrap(), metric }.to_bytes();
    [(5, 9), (2, 9)].into_iter().for_each(|(port, from)| bench.hello(port, from, true, 1));
    bench.see(5, tree(), 0, false);
    bench.see(5, tree(), 1, false);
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
    assert_eq!(bench.after(0), ["join * 10.0.2.1 [Loose(9.9.9.9)]", "join * 10.0.3.1 []"]);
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

#[test]
fn a_source_behind_bgp_is_joined_by_a_vector_to_its_next_hop() {
    let mut bench = Bench::new(&["203.0.113.1,232.1.1.1".parse().unwrap()]);
    assert_eq!(
        bench.after(0),
        ["join 10.0.2.1 [Loose(9.9.9.9), Loose(9.0.0.4)]", "join 10.0.4.1 [Loose(9.0.0.4)]"]
    );
}

#[test]
fn without_a_route_a_next_hop_s_vector_is_followed_and_no_secondary_diverts_it() {
    let id: TreeId = "198.51.100.1,232.1.1.1".parse().unwrap();
    let (mut bench, exit) = (Bench::new(&[]).calm(), Loose([9, 0, 0, 1].into()));
    let join = |vectors| vec![Entry::join(id, id.source.unwrap(), vectors)];
    bench.entries(4, [1, 5], join(vec![exit.clone()]));
    bench.entries(3, [1, 5], join(vec![Loose([9, 0, 0, 2].into()), exit]));
    assert_eq!(
        bench.after(0),
        ["join 10.0.1.1 [Loose(9.0.0.1)]", "join 10.0.2.1 [Loose(9.0.0.2), Loose(9.0.0.1)]"]
    );
    assert_eq!(bench.receivers(id), [4]);
}
