//! Literal messages, and a session in virtual time.

use std::time::{Duration, Instant};

use itertools::Itertools;

use super::{Error, Kind, Open, Session, Update, frame};
use crate::source::bgp::table::Table;

/// AS 4200000000, 9 s, both families with all their paths.
pub const OPEN: &str = "04 5ba0 0009 0a090001 22 0220 0104 00010001 0104 00020001 4104 fa56ea00 4508 00010103 00020102 4002 0000";
/// The withdrawal of path 7 of 10.0.0.0/8, and path 1 of 192.0.2.0/24 by 10.0.1.2 through AS 64501 64999.
pub const V4: &str = "0006 00000007 080a 0026 400101 00 40020a 0202 0000fbf5 0000fde7 400304 0a000102 800404 00000005 400504 000000c8 00000001 18c00002";
/// Path 2 of 2001:db8::/32 by fd00:1::2 and fe80::2, reflected from 10.9.0.4.
pub const V6: &str = "0000 0040 900e002e 000201 20 fd000001000000000000000000000002 fe800000000000000000000000000002 00 00000002 2020010db8 400101 02 400200 800904 0a090004";
pub const V6_GONE: &str = "0000 000f 800f0c 000201 00000002 2020010db8";

pub fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

pub fn established(now: Instant) -> Session {
    let mut session = Session::new([127, 0, 0, 2].into(), None, now);
    let greeting = [frame(Kind::Open, &bytes(OPEN)), frame(Kind::Keepalive, &[])].concat();
    session.receive(&greeting, now, |_| Ok(())).unwrap();
    session
}

fn parse(text: &str) -> Result<Update, Error> {
    Update::parse(&bytes(text), &Open::parse(&bytes(OPEN)).unwrap())
}

/// An UPDATE for one path of 192.0.2.0/24, with these attributes.
fn with(id: u8, attributes: &str) -> String {
    format!("0000 {:04x} {attributes} 000000{id:02x} 18c00002", bytes(attributes).len())
}

#[test]
fn it_answers_in_the_daemon_s_as_and_ends_each_family_and_sends_keepalives_until_the_hold_time_ends()
 {
    let start = Instant::now();
    let mut session = established(start);
    let open = "04 5ba0 00b4 7f000002 2a 0228 0104 00010001 0104 00020001 0506 000100010002 4002 0000 4104 fa56ea00 4508 00010101 00020101";
    let keepalive = frame(Kind::Keepalive, &[]);
    assert_eq!(
        std::mem::take(&mut session.outbox),
        [frame(Kind::Open, &bytes(open)), keepalive.clone(), end_of_rib(0), end_of_rib(1)].concat()
    );
    for seconds in [3, 6] {
        assert_eq!(session.deadline(), Some(start + Duration::from_secs(seconds)));
        session.advance(start + Duration::from_secs(seconds)).unwrap();
        assert_eq!(std::mem::take(&mut session.outbox), keepalive);
    }
    assert_eq!(session.advance(start + Duration::from_secs(9)), Err(Error::HoldTimer));
}

fn end_of_rib(family: usize) -> Vec<u8> {
    frame(Kind::Update, &bytes(["0000 0000", "0000 0006 800f03 000201"][family]))
}

#[test]
fn only_a_daemon_that_lists_a_family_has_a_restart_time() {
    let restarting = "04 fbf4 0000 0a090001 0a 0208 4006 8078 00010180";
    let [restarting, helper] = [restarting, OPEN].map(|text| Open::parse(&bytes(text)).unwrap());
    assert_eq!(restarting.restart_time(), Some(Duration::from_secs(120)));
    assert!(restarting.graceful_restart.unwrap().is_restarting);
    assert_eq!(helper.restart_time(), None);
}

#[test]
fn updates_are_read_however_the_stream_is_cut() {
    let stream = [V4, V6, V6_GONE, "0000 0000", "0000 0006 800f03 000201"]
        .map(|text| frame(Kind::Update, &bytes(text)))
        .concat();
    for size in [1, 7, stream.len()] {
        let (mut session, mut seen) = (established(Instant::now()), Vec::new());
        for piece in stream.chunks(size) {
            let keep = |update| {
                seen.push(update);
                Ok(())
            };
            session.receive(piece, Instant::now(), keep).unwrap();
        }
        let describe = |update: &Update| {
            let announced = update.announced.iter().map(|(path, prefixes)| {
                let (length, pref) = (path.as_path_length, path.local_pref);
                format!(
                    "{prefixes:?} {} {length} {} {} {pref} {:?}",
                    path.next_hop, path.neighbor_as, path.med, path.originator
                )
            });
            format!(
                "{:?} {} {:?}",
                update.withdrawn,
                announced.format(""),
                update.end_of_rib.map(|family| family as u8)
            )
        };
        assert_eq!(
            seen.iter().map(describe).collect_vec(),
            [
                "[(10.0.0.0/8, 7)] [(192.0.2.0/24, 1)] 10.0.1.2 2 64501 5 200 None None",
                "[] [(2001:db8::/32, 2)] fd00:1::2 0 0 0 100 Some(10.9.0.4) None",
                "[(2001:db8::/32, 2)]  None",
                "[]  Some(0)",
                "[]  Some(1)"
            ]
        );
    }
}

#[test]
fn a_bad_attribute_withdraws_its_paths_and_one_that_is_not_needed_is_not_looked_at() {
    let good = "400101 00 400200 400304 0a000102";
    for (attributes, fault) in [
        ("400101 03 400200 400304 0a000102", Some("ORIGIN")),
        ("400101 00 400304 0a000102", Some("no AS_PATH")),
        ("400101 00 400202 0200 400304 0a000102", Some("AS_PATH is malformed")),
        ("400101 00 400206 0501 00000001 400304 0a000102", Some("AS_PATH is malformed")),
        ("400101 00 400200", Some("no NEXT_HOP")),
        ("c00101 00 400200 400304 0a000102", Some("flags")),
        (&format!("{good} 400503 000001"), Some("length")),
        (&format!("{good} c00808 0001"), Some("past the end")),
        (&format!("{good} c00803 000001 c0ff01 00 400101 07"), None),
    ] {
        let update = parse(&with(1, attributes)).unwrap();
        assert_eq!(update.fault.is_some(), fault.is_some(), "{attributes}");
        assert!(update.fault.unwrap_or_default().contains(fault.unwrap_or_default()), "{update:?}");
        assert_eq!(
            [update.withdrawn.len(), update.announced.len()],
            if fault.is_some() { [1, 0] } else { [0, 1] }
        );
    }
}

#[test]
fn what_hides_its_prefixes_ends_the_session() {
    for (text, subcode) in [
        ("0009 0000", 1),
        ("0000 0000 00000001 21c000020000", 10),
        ("0000 0000 00000001 18c0", 10),
        ("0000 000c 800f03 000201 800f03 000201", 1),
        ("0000 000c 800e09 000201 04 0a000102 00", 9),
        ("0000 0004 800e40 00", 1),
    ] {
        assert!(matches!(parse(text), Err(Error::Update(code, _)) if code == subcode), "{text}");
    }
    let keepalive = frame(Kind::Keepalive, &[]);
    for (stream, codes) in [
        (vec![0; 19], [1, 1]),
        (frame(Kind::Keepalive, &[0]), [1, 2]),
        ([&keepalive[..18], &[9]].concat(), [1, 3]),
        (frame(Kind::Open, &bytes(OPEN)), [5, 0]),
    ] {
        let error =
            established(Instant::now()).receive(&stream, Instant::now(), |_| Ok(())).unwrap_err();
        assert_eq!(error.notification(), Some(frame(Kind::Notification, &codes)));
    }
}

#[test]
fn paths_are_ranked_as_bgp_does_and_meds_compare_only_within_one_as() {
    let path = |id: u8, as_path: &str, more: &str| {
        with(
            id,
            &format!(
                "400101 00 4002{:02x} {as_path} 400304 0a0000{id:02x} {more}",
                bytes(as_path).len()
            ),
        )
    };
    let mut table = Table::default();
    for text in [
        path(1, "0201 00000001", "800404 00000009"),
        path(2, "0202 00000002 00000009", ""),
        path(3, "0201 00000001", "800404 00000005 800904 0a090004"),
        path(4, "0201 00000004", "800404 00000063"),
        path(5, "0203 00000005 00000005 00000009", "400504 000000c8"),
        path(6, "0301 0000fc00 0102 00000007 00000008", "400504 00000032"),
    ] {
        table.apply(&parse(&text).unwrap());
    }
    let network = "192.0.2.0/24".parse().unwrap();
    let ranked = table.ranked(network).unwrap();
    assert_eq!(
        ranked
            .iter()
            .map(|path| format!(
                "{}:{}{}",
                path.tier,
                path.next_hop,
                if path.is_internal { "i" } else { "" }
            ))
            .join(" "),
        "0:10.0.0.5 1:10.0.0.4 1:10.0.0.3i 2:10.0.0.1 3:10.0.0.2 4:10.0.0.6i"
    );
    assert_eq!(table.peers().speakers[0].iter().join(" "), "10.0.0.3 10.9.0.4");
    (1..=6).for_each(|id| table.apply(&parse(&with(id, "")).unwrap()));
    assert_eq!(
        (table.ranked(network), table.paths, table.prefixes(), table.peers()),
        (None, 0, 0, Default::default())
    );
}
