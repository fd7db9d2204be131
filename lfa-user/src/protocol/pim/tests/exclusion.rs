//! Hosts that exclude a source, on each kind of tree.

use super::bench::{Bench, NOTHING, RP, host, packet, tree};
use crate::protocol::{
    pim::{Routed, message::Entry},
    tree::TreeId,
};

const TO_EX: u8 = 4;
const ALLOW: u8 = 5;
const BLOCK: u8 = 6;
const JOINS: [&str; 2] = ["join * 10.0.2.1 [Loose(9.9.9.9)]", "join * 10.0.3.1 []"];
const PRUNED: [&str; 4] = [JOINS[0], "prune rpt 10.0.2.1 []", JOINS[1], "prune rpt 10.0.3.1 []"];

fn shared() -> TreeId {
    "*,239.1.1.1".parse().unwrap()
}

fn unwanted() -> TreeId {
    "192.0.2.1,239.1.1.1".parse().unwrap()
}

#[test]
fn a_source_that_every_host_excludes_is_pruned_off_the_shared_tree_until_one_allows_it() {
    let mut bench = Bench::new(&[]).calm();
    bench.world.active.set(3);
    bench.record(6, TO_EX, unwanted());
    assert_eq!(bench.after(0), PRUNED);
    assert_eq!((bench.receivers(shared()), bench.receivers(unwanted())), (vec![6], vec![]));
    bench.record(5, TO_EX, shared());
    assert_eq!(
        (bench.after(0), bench.receivers(unwanted())),
        (JOINS.map(String::from).into(), vec![5])
    );
    bench.record(6, TO_EX, shared());
    bench.after(0);
    assert!(bench.speaker.flow(unwanted()).is_none());
}

#[test]
fn a_source_s_own_tree_is_pruned_when_its_last_host_blocks_it() {
    let mut bench = Bench::new(&[]).calm();
    bench.record(6, TO_EX, shared());
    bench.after(0);
    bench.see(3, unwanted(), 1, true);
    bench.record(6, BLOCK, unwanted());
    bench.after(1);
    assert_eq!(bench.receivers(unwanted()), [6]);
    assert_eq!(bench.after(1), ["prune 10.0.1.1 []", "prune 10.0.2.1 []"]);
    assert!(bench.receivers(unwanted()).is_empty());
}

#[test]
fn a_neighbour_s_join_and_a_static_join_outweigh_the_hosts_of_their_ports() {
    let mut bench = Bench::new(&[shared()]).calm();
    bench.world.active.set(3);
    [4, 5].into_iter().for_each(|port| bench.record(port, TO_EX, unwanted()));
    let join = Entry::join(shared(), RP, vec![]);
    bench.entries(4, [1, 5], vec![join.clone()]);
    bench.after(0);
    assert_eq!(bench.receivers(unwanted()), [4, 5]);
    let prune = Entry { is_rpt: true, ..Entry::prune(unwanted(), unwanted().source.unwrap()) };
    bench.entries(4, [1, 5], vec![join, prune]);
    bench.after(0);
    assert_eq!(bench.receivers(unwanted()), [5]);
}

#[test]
fn an_rp_stops_the_registers_of_a_source_that_its_hosts_exclude() {
    let mut bench = Bench::with(&[], |policy| policy.rendezvous[0].address = host(9, 5)).calm();
    bench.record(6, TO_EX, unwanted());
    bench.after(0);
    let register = Routed::register(host(8, 8), host(9, 5), &packet(unwanted(), 1));
    bench.speaker.receive_routed(&register, &bench.world, bench.now);
    assert_eq!(bench.after(0), ["stop 10.0.9.5>10.0.8.8"]);
}

#[test]
fn a_mapped_source_is_not_joined_for_a_host_that_excludes_it() {
    let mapping = (tree().group.into(), tree().source.unwrap());
    let mut bench = Bench::with(&[], |policy| policy.mappings.push(mapping)).calm();
    bench.record(6, TO_EX, tree());
    assert_eq!(bench.after(0), NOTHING);
    bench.record(6, TO_EX, TreeId::shared(tree().group));
    bench.after(0);
    assert_eq!(bench.receivers(tree()), [6]);
}

#[test]
fn a_bidirectional_tree_filters_sources_at_the_last_hop_and_joins_none() {
    let mut bench = Bench::with(&[], |policy| policy.rendezvous[0].is_bidirectional = true).calm();
    bench.record(6, TO_EX, unwanted());
    bench.record(5, ALLOW, unwanted());
    assert!(bench.after(0).iter().all(|line| line.starts_with("join *")));
    assert_eq!((bench.receivers(shared()), bench.receivers(unwanted())), (vec![6], vec![5]));
    let [own, group] = [unwanted(), shared()].map(|id| bench.speaker.flow(id).unwrap());
    assert_eq!(own.ascent, group.ascent);
    bench.after(260);
    assert_eq!(bench.speaker.flows().count(), 0);
}
