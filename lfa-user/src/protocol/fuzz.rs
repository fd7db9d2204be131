//! Every codec on damaged packets, and what it reads on its state machine.

use std::time::{Duration, Instant};

use proptest::prelude::*;

use super::{
    bfd,
    bgp::{
        self,
        tests::{OPEN, V4, V6, V6_GONE},
    },
    datagram::Datagram,
    icmp,
    membership::{Message, Querier},
};
use crate::{net::Family, source::bgp::table::Table};

/// One of the packets, with some bytes changed, and perhaps cut short.
fn damaged(packets: &'static [&'static str]) -> impl Strategy<Value = Vec<u8>> {
    let changes = prop::collection::vec((any::<usize>(), prop_oneof![0..7_u8, any::<u8>()]), 0..4);
    (prop::sample::select(packets), changes, 0..200_usize).prop_map(|(text, changes, length)| {
        let mut bytes = hex::decode(text.replace(' ', "")).unwrap();
        let count = bytes.len();
        changes.into_iter().for_each(|(at, value)| bytes[at % count] = value);
        bytes.truncate(length);
        bytes
    })
}

const BFD: &[&str] = &[
    "20400318 00000007 00000000 000f4240 00002710 00000000",
    "20e00318 00000007 00000001 00002710 00002710 00000000",
];
const MEMBERSHIP: &[&str] = &[
    "22000000 00000002 05010001 e8010101 c0000201 00000000 04000000 ef010101",
    "110a0000 e8010101 027d0001 c0000201",
    "17000000 ef010101",
    "8f000000 00000001 03000001 ff3e0000000000000000000080000001 20010db8000000000000000000000001",
    "82000000 03e80000 ff3e0000000000000000000080000001 027d0000",
];
const IP: &[&str] = &[
    "46c00020 00000000 01020000 0a000002 e0000016 94040000 16000000 ef010101",
    "60000000 000c0001 fe800000000000000000000000000002 ff020000000000000000000000000016 3a000502 00000100 83000000",
];

proptest! {
    #![proptest_config(ProptestConfig::with_cases(10_000))]

    #[test]
    fn a_bgp_table_counts_its_paths_through_any_updates(
        open in damaged(&[OPEN]),
        updates in prop::collection::vec(damaged(&[V4, V6, V6_GONE]), 1..12),
    ) {
        let peer = bgp::Open::parse(&open).or_else(|_| bgp::Open::parse(&bgp::tests::bytes(OPEN))).unwrap();
        let (mut table, mut twin) = (Table::default(), std::collections::HashSet::new());
        for update in updates.iter().filter_map(|body| bgp::Update::parse(body, &peer).ok()) {
            table.apply(&update);
            twin.retain(|nlri| !update.withdrawn.contains(nlri));
            twin.extend(update.announced.iter().flat_map(|(_, prefixes)| prefixes.clone()));
        }
        prop_assert_eq!(table.paths, twin.len());
        prop_assert!(twin.iter().all(|&(network, _)| network == network.trunc() && table.ranked(network).is_some_and(|paths| !paths.is_empty())));
    }

    #[test]
    fn a_bgp_session_announces_nothing_whatever_it_is_sent(
        bodies in prop::collection::vec(damaged(&[V4, V6, OPEN]), 1..4),
        damage in prop::collection::vec((any::<usize>(), any::<u8>()), 0..3),
    ) {
        let mut stream: Vec<u8> = bodies.iter().flat_map(|body| bgp::frame(bgp::Kind::Update, body)).collect();
        let (length, now) = (stream.len(), Instant::now());
        damage.into_iter().for_each(|(at, value)| stream[at % length] = value);
        let mut session = bgp::tests::established(now);
        session.outbox.clear();
        session.receive(&stream, now, |_| Ok(())).ok();
        prop_assert!(session.outbox.is_empty());
    }
}

proptest! {
    #[test]
    fn a_bfd_session_outlives_any_packets(packets in prop::collection::vec(damaged(BFD), 1..20)) {
        let (mut now, timing) = (Instant::now(), bfd::Timing { interval: Duration::from_millis(10), multiplier: 3 });
        let mut session = bfd::Session::new(timing, 1);
        for bytes in packets {
            let Some(mut packet) = bfd::Packet::parse(&bytes) else { continue };
            packet.yours = if packet.yours == 1 { session.discriminator } else { packet.yours };
            now += Duration::from_millis(7);
            session.receive(packet, now);
            session.expire(now);
            let sent: Vec<_> = std::iter::from_fn(|| session.transmit(now)).take(9).collect();
            prop_assert!(sent.len() < 9 && sent.iter().all(|packet| bfd::Packet::parse(&packet.to_bytes()).is_some()));
        }
    }

    #[test]
    fn a_querier_forgets_whatever_it_was_told(messages in prop::collection::vec((damaged(MEMBERSHIP), any::<u8>()), 1..20)) {
        let now = Instant::now();
        let mut querier = Querier::new([10, 0, 0, 99].into(), now);
        for (bytes, from) in messages {
            let family = if bytes.first() < Some(&128) { Family::V4 } else { Family::V6 };
            Message::parse(&bytes, family).and_then(|message| querier.receive([10, 0, 0, from].into(), message, now)).ok();
            querier.advance(now);
        }
        prop_assert!(querier.trees().all(|tree| tree.is_routable()));
        querier.advance(now + Duration::from_secs(3 * 86_400));
        prop_assert_eq!(querier.trees().count(), 0);
    }

    #[test]
    fn a_payload_lies_within_its_packet(mut bytes in damaged(IP)) {
        if let Some(header) = bytes.get(..24).filter(|header| header[0] == 0x46) {
            let sum = crate::wire::checksum(&[&header[..10], &header[12..]]);
            bytes[10..12].copy_from_slice(&sum.to_be_bytes());
        }
        prop_assert!(Datagram::parse(&bytes).is_none_or(|datagram| datagram.payload.len() + 20 <= bytes.len()));
        prop_assert!(icmp::too_big(&bytes, 1280).is_none_or(|(_, message)| message.ends_with(&bytes)));
        prop_assert!(icmp::expired(&bytes, &[1; 4]).is_none_or(|(_, message)| message.len() == 148));
    }
}
