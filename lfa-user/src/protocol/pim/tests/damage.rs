//! Every decoder on damaged messages, and what it reads on the speaker.

use std::{cmp::Reverse, net::IpAddr, time::Duration};

use proptest::prelude::*;

use super::bench::{Bench, RP, host, packet, tree};
use crate::{
    net::Family,
    protocol::{
        datagram::{self, Datagram, PIM},
        pim::{
            Attribute::{Loose, Other},
            Rendezvous, Routed,
            message::{Assert, Ballot, Entry, Hello, JoinPrune, Message, Unicast, Vote},
        },
        tree::TreeId,
    },
};

fn damaged(samples: Vec<Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let changes = prop::collection::vec((any::<usize>(), prop_oneof![0..7_u8, any::<u8>()]), 0..4);
    (prop::sample::select(samples), changes, 4..200_usize).prop_map(
        |(mut bytes, changes, length)| {
            let count = bytes.len();
            changes.into_iter().for_each(|(at, value)| bytes[at % count] = value);
            bytes.truncate(length);
            bytes
        },
    )
}

fn sparse() -> TreeId {
    "192.0.2.1,239.1.1.1".parse().unwrap()
}

fn link_messages() -> Vec<Vec<u8>> {
    let entries = vec![
        Entry::join(tree(), host(7, 7), vec![Loose(host(8, 8)), Other(9, vec![1])]),
        Entry::join(TreeId::shared([238, 1, 1, 1].into()), RP, vec![Loose(host(8, 8))]),
        Entry::join(TreeId::shared(sparse().group), host(9, 5), vec![]),
        Entry { is_rpt: true, ..Entry::prune(sparse(), sparse().source.unwrap()) },
    ];
    let best = (3, Reverse(host(1, 5)));
    let votes =
        [Vote::Offer, Vote::Winner, Vote::Backoff(best, Duration::from_secs(1)), Vote::Pass(best)];
    let others = [
        Hello { addresses: vec![host(1, 3)], generation: Some(4), ..Hello::default() }.to_bytes(),
        JoinPrune { upstream: host(1, 5), holdtime: 9, entries }.to_messages().remove(0),
        Assert { group: sparse().group, source: host(7, 7), metric: 3 }.to_bytes(),
    ];
    votes
        .map(|vote| Ballot { rp: RP, metric: 7, vote }.to_bytes())
        .into_iter()
        .chain(others)
        .collect()
}

fn routed_messages() -> Vec<Vec<u8>> {
    let [source, group] = ["2001:db8::1", "ff0e::1"].map(|text| text.parse::<IpAddr>().unwrap());
    let probe = Routed::probe(source, source, source, group);
    let all = [
        Routed::register(RP, RP, &packet(sparse(), 1)),
        Routed::probe(RP, RP, sparse().source.unwrap(), sparse().group),
        Routed::stop(RP, RP, sparse()),
        Routed::register(source, source, &probe.payload[8..]),
        Routed::stop(source, source, TreeId::shared(group)),
        probe,
    ];
    all.map(|routed| routed.payload).into()
}

/// With its checksum mended, so that the damage reaches the decoder.
fn routed(address: IpAddr, mut payload: Vec<u8>) -> Routed {
    payload[2..4].fill(0);
    let sum = datagram::checksum(&Datagram {
        source: address,
        destination: address,
        protocol: PIM,
        payload: &payload,
    });
    payload[2..4].copy_from_slice(&sum.to_be_bytes());
    Routed { source: address, destination: address, payload }
}

proptest! {
    #[test]
    fn a_speaker_keeps_its_stream_and_forgets_whatever_else_it_was_told(
        messages in prop::collection::vec((damaged(link_messages()), damaged(routed_messages())), 1..8),
    ) {
        let mut bench = Bench::with(&[tree()], |policy| {
            policy.rendezvous[0].address = host(9, 5);
            let groups = "238.0.0.0/8".parse().unwrap();
            policy.rendezvous.push(Rendezvous { groups, address: RP, is_bidirectional: true });
        });
        bench.after(0);
        for (on_link, by_unicast) in messages {
            bench.hear(1, 1, &on_link);
            bench.speaker.receive_routed(&routed(host(9, 5), by_unicast), &bench.world, bench.now);
            bench.speaker.forwarded.clear();
            bench.after(1);
            prop_assert_eq!(bench.receivers(tree()).last().copied(), Some(5));
        }
        (0..3).for_each(|_| drop(bench.after(u32::MAX.into())));
        prop_assert_eq!(bench.speaker.flows().count(), 1);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(20_000))]

    #[test]
    fn what_a_register_holds_is_a_whole_packet_of_its_family(payload in damaged(routed_messages()), ipv6: bool) {
        let message = routed(if ipv6 { "2001:db8::1".parse().unwrap() } else { RP }, payload);
        if let Ok(parsed) = message.parse() {
            prop_assert!(parsed.tree().is_routable() && parsed.tree().group.is_ipv6() == ipv6);
            if let Unicast::Register(packet) = parsed && let Some(bytes) = packet.forwarded() {
                let again = crate::protocol::stream::Packet::parse(&bytes).unwrap();
                prop_assert_eq!((again.tree, again.digest()), (packet.tree, packet.digest()));
            }
        }
    }

    #[test]
    fn a_ballot_that_is_read_is_written_the_same(bytes in damaged(link_messages())) {
        if let Ok(Message::Ballot(ballot)) = Message::parse(&bytes, Family::V4) {
            prop_assert_eq!(Message::parse(&ballot.to_bytes(), Family::V4), Ok(Message::Ballot(ballot)));
        }
    }
}
