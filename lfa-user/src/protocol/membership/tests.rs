use std::time::{Duration, Instant};

use super::{
    Message, Querier,
    message::{Query, Timers},
};
use crate::net::Family;

const SECOND: Duration = Duration::from_secs(1);
const MEMBERSHIP: Duration = Duration::from_secs(260);
const OTHER_QUERIER: Duration = Duration::from_secs(255);

fn report(querier: &mut Querier, kind: u8, sources: &[u8], now: Instant) {
    let mut bytes = vec![0x22, 0, 0, 0, 0, 0, 0, 1, kind, 0, 0, sources.len() as u8, 239, 1, 1, 1];
    bytes.extend(sources.iter().flat_map(|&last| [192, 0, 2, last]));
    querier
        .receive([10, 0, 0, 9].into(), Message::parse(&bytes, Family::V4).unwrap(), now)
        .unwrap();
}

fn trees(querier: &Querier) -> Vec<String> {
    querier.trees().map(|tree| tree.to_string().replace(",239.1.1.1", "")).collect()
}

fn started() -> (Querier, Instant) {
    let start = Instant::now();
    let mut querier = Querier::new([10, 0, 0, 5].into(), start);
    assert_eq!([0, 1, 2].map(|at| querier.advance(start + SECOND * at).len()), [1, 1, 0]);
    (querier, start + SECOND * 2)
}

#[test]
fn a_leave_is_asked_about_twice_and_another_receiver_can_answer() {
    let (mut querier, now) = started();
    report(&mut querier, 5, &[1, 2, 3], now);
    report(&mut querier, 4, &[], now);
    report(&mut querier, 3, &[1], now);
    assert_eq!(querier.advance(now).len(), 3);
    report(&mut querier, 1, &[2], now);
    assert_eq!(querier.advance(now + SECOND).len(), 2);
    assert_eq!(trees(&querier).len(), 4);
    querier.advance(now + SECOND * 2);
    assert_eq!(trees(&querier), ["192.0.2.1", "192.0.2.2"]);
    querier.advance(now + MEMBERSHIP);
    assert!(trees(&querier).is_empty());
}

#[test]
fn a_lower_address_takes_over_the_queries_until_it_falls_silent() {
    let (mut querier, now) = started();
    report(&mut querier, 5, &[1], now);
    let query = Query {
        group: [239, 1, 1, 1].into(),
        sources: vec![[192, 0, 2, 1].into()],
        suppress: false,
        timers: Timers { response: SECOND, ..Timers::DEFAULT },
    };
    let parsed = Message::parse(&query.to_bytes(), Family::V4).unwrap();
    querier.receive([10, 0, 0, 4].into(), parsed, now).unwrap();
    assert!(querier.advance(now + OTHER_QUERIER - SECOND).is_empty() && trees(&querier).is_empty());
    assert_eq!(querier.advance(now + OTHER_QUERIER).len(), 1);
}

#[test]
fn a_router_that_is_not_the_querier_keeps_receivers_for_as_long_as_the_querier_does() {
    // Three times 608 s, with 20.8 s to answer; and three times 10 s, with 2 s.
    for (response, interval, seconds) in [(0x8a, 0xa3, 1844), (20, 10, 31)] {
        let (mut querier, now) = started();
        let query = [0x11, response, 0, 0, 0, 0, 0, 0, 3, interval, 0, 0];
        let parsed = Message::parse(&query, Family::V4).unwrap();
        querier.receive([10, 0, 0, 4].into(), parsed, now).unwrap();
        report(&mut querier, 5, &[1], now);
        let silent_for = Duration::from_secs(if interval == 10 { 30 } else { 1834 });
        assert!(querier.advance(now + silent_for).is_empty());
        assert_eq!(querier.advance(now + SECOND * seconds).len(), 1);
        assert_eq!(trees(&querier).len(), 1);
        querier.advance(now + SECOND * (seconds + 1));
        assert!(trees(&querier).is_empty());
    }
}

const IS_IN: u8 = 1;
const IS_EX: u8 = 2;
const TO_IN: u8 = 3;
const TO_EX: u8 = 4;
const ALLOW: u8 = 5;
const BLOCK: u8 = 6;

/// The last bytes of the sources that the port does not get, although it has a receiver of any source.
fn excluded(querier: &Querier) -> Vec<u8> {
    let is_excluded =
        |last: &u8| querier.excludes(format!("192.0.2.{last},239.1.1.1").parse().unwrap());
    (1..=4).filter(is_excluded).collect()
}

#[test]
fn each_record_does_to_the_excluded_sources_what_the_rfc_s_tables_say() {
    // The record names 1, 2 and 3. The results are at once, and when no query has been answered.
    let include: &[(u8, &[u8])] = &[(ALLOW, &[1])];
    let exclude: &[(u8, &[u8])] = &[(IS_EX, &[2, 4]), (ALLOW, &[1])];
    for (before, kind, expected) in [
        (include, IS_EX, [&[2, 3][..], &[2, 3]]),
        (include, TO_EX, [&[2, 3], &[1, 2, 3]]),
        (include, BLOCK, [&[], &[]]),
        (exclude, IS_IN, [&[4], &[4]]),
        (exclude, ALLOW, [&[4], &[4]]),
        (exclude, IS_EX, [&[2], &[2]]),
        (exclude, TO_EX, [&[2], &[1, 2, 3]]),
        (exclude, BLOCK, [&[2, 4], &[1, 2, 3, 4]]),
        (exclude, TO_IN, [&[4], &[]]),
    ] {
        let (mut querier, now) = started();
        before.iter().for_each(|(kind, sources)| report(&mut querier, *kind, sources, now));
        report(&mut querier, kind, &[1, 2, 3], now);
        let found = [0, 2].map(|seconds| {
            querier.advance(now + SECOND * seconds);
            excluded(&querier)
        });
        assert_eq!(found, expected, "{kind} after {before:?}");
    }
}

#[test]
fn a_source_is_excluded_only_while_no_other_receiver_wants_it() {
    for (answer, sources) in [(IS_IN, &[1][..]), (IS_EX, &[])] {
        let (mut querier, now) = started();
        report(&mut querier, TO_EX, &[], now);
        report(&mut querier, BLOCK, &[1], now);
        assert_eq!((querier.advance(now).len(), trees(&querier).len()), (1, 1));
        for round in 0..9 {
            let now = now + SECOND * 125 * round;
            querier.advance(now);
            assert!(excluded(&querier).is_empty());
            report(&mut querier, answer, sources, now);
            report(&mut querier, IS_EX, &[1], now);
        }
        // The other receiver leaves, and the one that excludes the source answers for the group.
        let now = now + SECOND * 1010;
        report(&mut querier, answer, sources, now);
        report(&mut querier, TO_IN, &[], now);
        report(&mut querier, IS_EX, &[1], now);
        querier.advance(now + SECOND * 2);
        assert_eq!((excluded(&querier), trees(&querier)), (vec![1], vec!["*".to_owned()]));
    }
}

#[test]
fn a_source_that_was_once_asked_for_by_name_is_not_excluded_when_that_ends() {
    let (mut querier, now) = started();
    report(&mut querier, ALLOW, &[1], now);
    report(&mut querier, IS_EX, &[], now + SECOND * 100);
    assert_eq!(trees(&querier), ["*", "192.0.2.1"]);
    querier.advance(now + MEMBERSHIP);
    assert_eq!((excluded(&querier), trees(&querier)), (vec![], vec!["*".to_owned()]));
}

#[test]
fn no_source_is_excluded_while_a_host_of_an_older_version_is_a_receiver() {
    let (mut querier, now) = started();
    let older = Message::parse(&[0x16, 0, 0, 0, 239, 1, 1, 1], Family::V4).unwrap();
    querier.receive([10, 0, 0, 8].into(), older, now).unwrap();
    report(&mut querier, TO_EX, &[1], now + SECOND * 100);
    querier.advance(now + MEMBERSHIP - SECOND);
    assert!(excluded(&querier).is_empty());
    querier.take_changed();
    querier.advance(now + MEMBERSHIP);
    assert_eq!((excluded(&querier), querier.take_changed().len()), (vec![1], 1));
}

#[test]
fn a_router_that_is_not_the_querier_excludes_a_source_after_the_querier_has_asked() {
    let (mut querier, now) = started();
    let general = [0x11, 100, 0, 0, 0, 0, 0, 0, 2, 125, 0, 0];
    let specific = [0x11, 10, 0, 0, 239, 1, 1, 1, 2, 125, 0, 1, 192, 0, 2, 1];
    report(&mut querier, TO_EX, &[], now);
    for (query, expected) in [(&general[..], &[][..]), (&specific, &[1])] {
        let query = Message::parse(query, Family::V4).unwrap();
        querier.receive([10, 0, 0, 4].into(), query, now).unwrap();
        report(&mut querier, BLOCK, &[1], now);
        assert!(querier.advance(now + SECOND * 2).is_empty());
        assert_eq!(excluded(&querier), expected);
    }
}
