//! Registers, and the switch from the shared tree to a source's.

use std::net::IpAddr;

use lfa_common::multicast::{MAX_TREES, Role};

use super::bench::{Bench, NOTHING, RP, host, packet};
use crate::{
    net::Family,
    protocol::{
        datagram::Fault,
        pim::{
            Routed,
            message::{Entry, JoinPrune, Message},
        },
        tree::TreeId,
    },
};

fn of(source: IpAddr) -> TreeId {
    TreeId { source: Some(source), ..shared() }
}

fn shared() -> TreeId {
    "*,239.1.1.1".parse().unwrap()
}

fn far() -> TreeId {
    of([192, 0, 2, 1].into())
}

fn rpt_prune(id: TreeId) -> Entry {
    Entry { is_rpt: true, ..Entry::prune(id, id.source.unwrap()) }
}

fn deliver(bench: &mut Bench, routed: Routed) -> Vec<String> {
    bench.speaker.receive_routed(&routed, &bench.world, bench.now);
    bench.after(0)
}

fn as_rp(statics: &[TreeId]) -> Bench {
    Bench::with(statics, |policy| policy.rendezvous[0].address = host(9, 5)).calm()
}

fn register(id: TreeId, number: u8) -> Routed {
    Routed::register(host(8, 8), host(9, 5), &packet(id, number))
}

#[test]
fn a_first_hop_registers_until_it_is_stopped_and_again_if_its_probe_gets_no_answer() {
    let (mut bench, id) = (Bench::new(&[]).calm(), of(host(5, 7)));
    bench.see(5, id, 1, false);
    assert_eq!(bench.after(0), ["register 1 10.0.5.5>9.0.0.3"]);
    deliver(&mut bench, Routed::stop(host(8, 8), host(5, 5), id));
    assert!(bench.speaker.flow(id).unwrap().is_watched, "only the RP can stop it");
    for stopped in [id, shared()] {
        deliver(&mut bench, Routed::stop(RP, host(5, 5), stopped));
        bench.see(5, id, 2, true);
        assert!(!bench.speaker.flow(id).unwrap().is_watched);
        let (seconds, lines) =
            (1..).map(|at| (at, bench.after(1))).find(|(_, it)| !it.is_empty()).unwrap();
        assert!(
            (25..=85).contains(&seconds) && lines == ["probe 10.0.5.5>9.0.0.3"],
            "{seconds}: {lines:?}"
        );
    }
    bench.after(5);
    assert!(bench.speaker.flow(id).unwrap().is_watched);
    bench.after(210);
    assert_eq!(bench.speaker.flows().count(), 0);
}

#[test]
fn only_the_designated_router_registers_and_the_other_takes_over() {
    let (mut bench, id) = (Bench::new(&[]).calm(), of(host(5, 7)));
    bench.hello(5, 9, true, 1);
    bench.see(5, id, 1, false);
    assert_eq!(bench.after(0), NOTHING);
    bench.speaker.set_silent(5, host(5, 9), true, bench.now);
    bench.after(0);
    bench.see(5, id, 2, true);
    assert_eq!(bench.after(0), ["register 2 10.0.5.5>9.0.0.3"]);
}

#[test]
fn an_rp_forwards_registers_up_to_the_first_packet_that_has_come_natively() {
    let mut bench = as_rp(&[shared()]);
    assert_eq!(
        deliver(&mut bench, register(far(), 1)),
        ["join 10.0.1.1 []", "join 10.0.2.1 [Loose(9.9.9.9)]", "packet 1 on 5, TTL 8"]
    );
    bench.see(1, far(), 3, true);
    let stop = "stop 10.0.9.5>10.0.8.8";
    assert_eq!(deliver(&mut bench, register(far(), 2)), [stop, "packet 2 on 5, TTL 8"]);
    assert_eq!(deliver(&mut bench, register(far(), 3)), [stop]);
    assert_eq!(deliver(&mut bench, register(far(), 4)), [stop]);
    assert!(!bench.speaker.flow(far()).unwrap().is_watched);
}

#[test]
fn an_rp_without_receivers_stops_a_source_and_joins_it_when_one_comes() {
    let mut bench = as_rp(&[]);
    assert_eq!(deliver(&mut bench, register(far(), 1)), ["stop 10.0.9.5>10.0.8.8"]);
    for _ in 0..5 {
        bench.after(80);
        let probe = Routed::probe(host(8, 8), host(9, 5), far().source.unwrap(), far().group);
        assert_eq!(deliver(&mut bench, probe), ["stop 10.0.9.5>10.0.8.8"]);
    }
    let join = Entry::join(shared(), host(9, 5), vec![]);
    bench.entries(4, [1, 5], vec![join.clone()]);
    assert_eq!(bench.after(0), ["join 10.0.1.1 []", "join 10.0.2.1 [Loose(9.9.9.9)]"]);
    bench.entries(4, [1, 5], vec![join, rpt_prune(far())]);
    assert_eq!(bench.after(0), ["prune 10.0.1.1 []", "prune 10.0.2.1 []"]);
}

#[test]
fn a_router_that_is_not_the_rp_stops_the_source_and_keeps_no_tree() {
    let mut bench = Bench::new(&[]).calm();
    assert_eq!(deliver(&mut bench, register(far(), 1)), ["stop 10.0.9.5>10.0.8.8"]);
    assert_eq!((bench.speaker.flows().count(), bench.speaker.faults[&Fault::Unsupported]), (0, 1));
}

#[test]
fn registers_are_rate_limited_both_ways_and_senders_leave_room_for_joins() {
    let (mut rp, mut first_hop) = (as_rp(&[]), Bench::new(&[]).calm());
    for number in 0..30_000_u32 {
        let id = TreeId { group: IpAddr::V4((0xef00_0000 + number).into()), ..far() };
        rp.speaker.receive_routed(&register(id, 0), &rp.world, rp.now);
        rp.now += std::time::Duration::from_micros(10);
        first_hop.see(5, of(host(5, 7)), 0, true);
    }
    assert_eq!((rp.speaker.routed.len(), first_hop.speaker.routed.len()), (12_999, 10_000));
    assert_eq!(rp.speaker.faults[&Fault::RateLimited], 17_001);
    assert_eq!(rp.speaker.flows().count(), MAX_TREES / 4 * 3);
}

#[test]
fn a_last_hop_prunes_a_source_off_both_shared_branches_once_its_own_tree_delivers() {
    let mut bench = Bench::new(&[shared()]).calm();
    bench.world.active.set(3);
    bench.see(3, far(), 1, true);
    assert_eq!(bench.after(9), ["join 10.0.1.1 []", "join 10.0.2.1 [Loose(9.9.9.9)]"]);
    let flow = bench.speaker.flow(far()).unwrap();
    assert_eq!((flow.first, flow.way(3).unwrap().role), (Some(3), Role::Secondary));
    bench.world.active.set(1);
    let joins = ["join * 10.0.2.1 [Loose(9.9.9.9)]", "join * 10.0.3.1 []"];
    let pruned = [joins[0], "prune rpt 10.0.2.1 []", joins[1], "prune rpt 10.0.3.1 []"];
    assert_eq!(bench.after(1), pruned);
    assert_eq!(bench.speaker.flow(far()).unwrap().ways.len(), 2);
    assert_eq!(bench.after(60).iter().filter(|line| pruned.contains(&line.as_str())).count(), 4);
    let after_silence = bench.after(150);
    assert!(joins.iter().all(|join| after_silence.contains(&join.to_string())));
    assert!(!after_silence.concat().contains("rpt") && bench.speaker.flow(far()).is_none());
}

#[test]
fn with_the_shared_tree_only_no_packet_is_asked_for() {
    let mut bench = Bench::with(&[shared()], |policy| policy.stays_shared = true).calm();
    bench.see(3, far(), 1, true);
    assert!(bench.after(0).is_empty() && !bench.speaker.flow(shared()).unwrap().is_watched);
}

#[test]
fn a_prune_of_a_source_is_passed_on_and_a_join_without_it_takes_it_back() {
    let (mut bench, join) = (Bench::new(&[]).calm(), Entry::join(shared(), RP, vec![]));
    bench.world.active.set(3);
    [1, 4].into_iter().for_each(|port| bench.entries(port, [1, 5], vec![join.clone()]));
    assert_eq!(bench.after(0), ["join * 10.0.3.1 []"]);
    bench.entries(4, [1, 5], vec![join.clone(), rpt_prune(far())]);
    assert_eq!((bench.after(0), bench.receivers(far())), (vec![], vec![1]));
    bench.entries(1, [1, 5], vec![rpt_prune(far())]);
    assert_eq!(bench.after(0), ["join * 10.0.3.1 []", "prune rpt 10.0.3.1 []"]);
    bench.entries(1, [1, 5], vec![Entry { is_join: true, ..rpt_prune(far()) }]);
    assert_eq!(bench.after(0), ["join * 10.0.3.1 []"]);
    bench.entries(4, [1, 5], vec![join]);
    assert!(bench.after(0).is_empty() && bench.speaker.flow(far()).is_none());
}

#[test]
fn on_a_lan_a_prune_of_a_source_waits_for_overrides_and_is_overridden() {
    let (mut bench, join) = (Bench::new(&[]).calm(), Entry::join(shared(), RP, vec![]));
    bench.world.active.set(3);
    [3, 4].into_iter().for_each(|port| bench.hello(port, 2, true, 1));
    bench.entries(4, [1, 5], vec![join.clone(), rpt_prune(far())]);
    bench.after(2);
    assert_eq!(bench.receivers(far()), [4]);
    bench.entries(3, [2, 1], vec![rpt_prune(far())]);
    assert_eq!(bench.after(0), ["join * 10.0.3.1 []"]);
    assert_eq!(bench.after(1), ["join * 10.0.3.1 []", "prune rpt 10.0.3.1 []"]);
}

#[test]
fn a_shared_join_and_its_prunes_stay_in_one_message() {
    let group = |number: u8| TreeId { group: [239, 0, 0, number].into(), source: None };
    let of_group = |number: u8| {
        let source =
            move |last: u8| TreeId { source: Some([192, 0, 2, last].into()), ..group(number) };
        let joins = (1..=90)
            .map(move |last| Entry::join(source(last), source(last).source.unwrap(), vec![]));
        joins
            .chain([Entry::join(group(number), RP, vec![])])
            .chain((1..=90).map(move |last| rpt_prune(source(last))))
    };
    let entries: Vec<Entry> = (1..=3).flat_map(of_group).collect();
    let mut counts = Vec::new();
    for bytes in (JoinPrune { upstream: RP, holdtime: 9, entries }).to_messages() {
        let Ok(Message::JoinPrune(message)) = Message::parse(&bytes, Family::V4) else { panic!() };
        let count =
            |is: fn(&Entry) -> bool| message.entries.iter().filter(|entry| is(entry)).count();
        assert!(
            bytes.len() <= 1200
                && count(|it| it.is_rpt) == 90 * count(|it| it.tree.source.is_none())
        );
        counts.push(message.entries.len());
    }
    assert_eq!(counts.iter().sum::<usize>(), 3 * 181);
}
