//! The election against the tables of RFC 5015 section 3.5.3.5, cell by cell.

use std::{
    cmp::Reverse,
    time::{Duration, Instant},
};

use super::bench::host;
use crate::{
    net::Family,
    protocol::pim::{
        election::{Election, State},
        message::{Ballot, Claim, INFINITE, Message, Vote},
    },
};

const SECOND: Duration = Duration::from_secs(1);

/// Host `n` has the metric `n`. The router under test is 5, and 3 is the forwarder that it knows.
fn router(number: u8) -> Claim {
    (number.into(), Reverse(host(1, number)))
}

/// Its state, its forwarder, its timer, its count of messages, and what it sends. A dash is unchanged.
fn outcome(state: State, event: impl Fn(&mut Election, Instant) -> Option<Vote>) -> String {
    let now = Instant::now();
    let mut election = Election::new(host(1, 5), 5, 1, now);
    let is_timed = matches!(state, State::Offer | State::Backoff(_));
    (election.state, election.count) = (state, 2);
    election.timer = is_timed.then(|| now + Duration::from_millis(200));
    election.forwarder = (!election.has_won()).then_some(router(3));
    let before = election.clone();
    let sent = event(&mut election, now);
    let number = |(_, Reverse(address)): Claim| crate::net::octets(address)[3].to_string();
    let timer = match election.timer.map(|due| (due - now).as_millis()) {
        _ if election.timer == before.timer => "-",
        None => "stop",
        Some(50..=100) => "low",
        Some(300) => "high",
        Some(1000) => "backoff",
        Some(1050..=1100) => "backoff+low",
        Some(other) => panic!("{other} ms"),
    };
    let state = match election.state {
        state if state == before.state => "-".to_owned(),
        State::Backoff(best) => format!("Backoff({})", number(best)),
        state => format!("{state:?}"),
    };
    let forwarder = match election.forwarder {
        forwarder if forwarder == before.forwarder => "-".to_owned(),
        forwarder => forwarder.map_or("none".to_owned(), number),
    };
    let count =
        if election.count == before.count { "-".to_owned() } else { election.count.to_string() };
    let sent = match sent {
        None => String::new(),
        Some(Vote::Backoff(best, SECOND)) => format!(" Backoff({})", number(best)),
        Some(Vote::Pass(best)) => format!(" Pass({})", number(best)),
        Some(vote) => format!(" {vote:?}"),
    };
    format!("{state} {forwarder} {timer} {count}{sent}")
}

fn states() -> [State; 4] {
    [State::Offer, State::Lose, State::Win, State::Backoff(router(4))]
}

#[test]
fn each_message_does_in_each_state_what_the_tables_say() {
    let backoff = |number| Vote::Backoff(router(number), SECOND);
    let worse = |forwarder: u8| {
        [
            format!("- {forwarder} low 0"),
            format!("Offer {forwarder} low 0"),
            format!("Offer {forwarder} low 0"),
            format!("Offer {forwarder} low 0"),
        ]
    };
    let row = |cells: [&str; 4]| cells.map(String::from);
    let for_us = |first: &str| row([first, "Offer 7 low 0", "Offer 7 low 0", "Offer 7 low 0"]);
    let better = row(["Lose 2 stop -", "- 2 - -", "Lose 2 - -", "Lose 2 stop -"]);
    for (sender, vote, expected) in [
        (2, Vote::Winner, better.clone()),
        (7, Vote::Pass(router(2)), better),
        (7, backoff(2), row(["- - backoff+low 0", "- 7 - -", "Lose 7 - -", "Lose 7 stop -"])),
        (
            2,
            Vote::Offer,
            row([
                "- - high 0",
                "Offer - high 0",
                "Backoff(2) - backoff - Backoff(2)",
                "Backoff(2) - backoff - Backoff(2)",
            ]),
        ),
        (7, backoff(5), for_us("- - backoff+low 0")),
        (7, Vote::Pass(router(5)), for_us("Win none stop -")),
        (7, Vote::Winner, worse(7)),
        (8, Vote::Pass(router(7)), worse(7)),
        (8, backoff(7), worse(8)),
        (
            7,
            Vote::Offer,
            row(["- - low 0", "Offer - low 0", "- - - - Winner", "Win - stop - Winner"]),
        ),
    ] {
        let found =
            states().map(|state| outcome(state, |it, now| it.hear(router(sender), vote, now)));
        assert_eq!(found, expected, "{vote:?} from {sender}");
    }
}

#[test]
fn each_change_of_metric_does_in_each_state_what_the_tables_say() {
    for (metric, expected) in [
        (6, ["- - low 0", "- - - -", "- - low 0", "- - - -"]),
        (1, ["- - - -", "Offer - low 0", "- - - -", "Win - stop -"]),
        (4, ["- - - -", "- - - -", "- - - -", "Win - stop -"]),
        (INFINITE, ["- - low 0", "- - - -", "Offer - low 0", "Offer - low 0"]),
    ] {
        let change = |election: &mut Election, now| {
            election.set_metric(metric, now);
            None
        };
        assert_eq!(states().map(|state| outcome(state, change)), expected, "{metric}");
    }
    let failure = |election: &mut Election, now| {
        election.lose_forwarder(now);
        None
    };
    assert_eq!(outcome(State::Lose, failure), "Offer none low 0");
}

#[test]
fn a_router_that_is_left_alone_wins_at_once_if_it_has_a_path() {
    for (metric, expected) in [(5, "Win none - 3 Winner"), (INFINITE, "- none - 3")] {
        let failure = |election: &mut Election, now| {
            election.set_metric(metric, now);
            election.conclude(now);
            election.advance(now)
        };
        assert_eq!(outcome(State::Lose, failure), expected);
    }
}

#[test]
fn the_timer_does_in_each_state_what_the_tables_say() {
    for (state, count, metric, expected) in [
        (State::Offer, 2, 5, "- - low 3 Offer"),
        (State::Offer, 3, 5, "Win none stop 3 Winner"),
        (State::Offer, 3, INFINITE, "Lose none stop 3"),
        (State::Win, 2, 5, "- - low 3 Winner"),
        (State::Win, 3, 5, "- - - 3"),
        (State::Backoff(router(4)), 2, 5, "Lose 4 stop - Pass(4)"),
    ] {
        let expire = |election: &mut Election, now| {
            election.set_metric(metric, now);
            (election.count, election.timer) = (count, Some(now));
            election.advance(now)
        };
        assert_eq!(outcome(state, expire), expected);
    }
}

#[test]
fn ballots_have_the_bytes_of_section_3_7() {
    let (head, other) = ("0100 09000003 0000006e 00000014", "0100 0a000102 00000000 00000002");
    for (vote, text) in [
        (Vote::Offer, format!("2a100000 {head}")),
        (Vote::Winner, format!("2a200000 {head}")),
        (Vote::Backoff(router(2), SECOND), format!("2a300000 {head} {other} 03e8")),
        (Vote::Pass(router(2)), format!("2a400000 {head} {other}")),
    ] {
        let ballot = Ballot { rp: super::bench::RP, metric: 110 << 32 | 20, vote };
        let bytes = hex::decode(text.replace(' ', "")).unwrap();
        assert_eq!(
            (ballot.to_bytes(), Message::parse(&bytes, Family::V4)),
            (bytes, Ok(Message::Ballot(ballot)))
        );
    }
}
