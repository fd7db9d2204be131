use std::time::{Duration, Instant};

use super::*;

const MS: Duration = Duration::from_millis(1);
const TIMING: Timing = Timing { interval: Duration::from_millis(10), multiplier: 3 };

/// Two sessions, and a watcher on the first one's side.
struct Pair {
    sessions: [Session; 2],
    watcher: Option<Watcher>,
    now: Instant,
    sent: [usize; 2],
}

impl Pair {
    fn up() -> Self {
        let mut pair = Self {
            sessions: [1, 2].map(|seed| Session::new(TIMING, seed)),
            watcher: None,
            now: Instant::now(),
            sent: [0; 2],
        };
        pair.run(100, [true; 2]);
        assert_eq!(pair.health(), [Health::Up; 3]);
        pair
    }

    /// `passes` says whose packets arrive.
    fn run(&mut self, milliseconds: u32, passes: [bool; 2]) {
        for _ in 0..milliseconds * 10 {
            self.now += MS / 10;
            self.watcher.iter_mut().for_each(|watcher| watcher.expire(self.now));
            for (side, passes) in passes.into_iter().enumerate() {
                self.sessions[side].expire(self.now);
                while let Some(packet) = self.sessions[side].transmit(self.now) {
                    assert_eq!(Packet::parse(&packet.to_bytes()), Some(packet));
                    self.sent[side] += 1;
                    let watcher = self.watcher.get_or_insert(Watcher::new(packet, self.now));
                    if side == 0 {
                        watcher.sent(packet, self.now);
                    } else if passes {
                        watcher.receive(packet, self.now);
                    }
                    if passes {
                        self.sessions[1 - side].receive(packet, self.now);
                    }
                }
            }
        }
    }

    fn health(&self) -> [Health; 3] {
        [self.sessions[0].health, self.sessions[1].health, self.watcher.as_ref().unwrap().health]
    }
}

#[test]
fn a_session_that_is_up_sends_at_its_interval_with_jitter() {
    let mut pair = Pair::up();
    pair.sent = [0; 2];
    pair.run(10_000, [true; 2]);
    assert!(pair.sent.iter().all(|count| (1100..1200).contains(count)), "{:?}", pair.sent);
    assert_eq!(pair.sessions[0].detection_time(), Some(30 * MS));
}

#[test]
fn silence_in_either_direction_fails_both_ends_after_the_detection_time_and_they_recover() {
    for passes in [[false, false], [true, false], [false, true]] {
        let mut pair = Pair::up();
        pair.run(19, passes);
        assert_eq!(pair.health(), [Health::Up; 3]);
        pair.run(12, passes);
        assert_eq!(pair.health(), [Health::Failed; 3]);
        pair.run(2100, [true; 2]);
        assert_eq!(pair.health(), [Health::Up; 3]);
    }
}

#[test]
fn a_farewell_or_a_neighbor_that_never_answers_is_no_failure() {
    let mut pair = Pair::up();
    let farewell = pair.sessions[1].farewell();
    pair.sessions[0].receive(farewell, pair.now);
    pair.watcher.as_mut().unwrap().receive(farewell, pair.now);
    pair.run(10_000, [false; 2]);
    assert_eq!(pair.health(), [Health::Unknown, Health::Failed, Health::Unknown]);
}

#[test]
fn a_peer_that_says_down_once_keeps_its_discriminator_for_one_detection_time() {
    let (mut session, start) = (Session::new(TIMING, 1), Instant::now());
    let down = Session::new(TIMING, 2).transmit(start).unwrap();
    session.receive(down, start);
    for (elapsed, yours) in [(0, down.mine), (2999, down.mine), (3000, 0)] {
        session.expire(start + elapsed * MS);
        assert_eq!(session.transmit(start + elapsed * MS).unwrap().yours, yours);
    }
    assert_eq!(session.health, Health::Unknown);
}

#[test]
fn a_packet_that_is_damaged_or_for_another_session_changes_nothing() {
    let mut pair = Pair::up();
    let good = Packet { state: State::Down, ..pair.sessions[1].farewell() }.to_bytes();
    for (at, value) in [(0, 0x40), (1, 0x41), (1, 0x44), (2, 0), (3, 23), (8, !good[8])] {
        let mut bad = good.clone();
        bad[at] = value;
        assert!(
            Packet::parse(&bad).is_none_or(|packet| !pair.sessions[0].receive(packet, pair.now))
        );
        assert_eq!(pair.sessions[0].health, Health::Up, "byte {at}");
    }
    assert_eq!(Packet::parse(&good[..23]), None);
}
