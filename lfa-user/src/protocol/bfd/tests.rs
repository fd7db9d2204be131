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
    let farewell = pair.sessions[1].snapshot().farewell();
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
    let good = Packet { state: State::Down, ..pair.sessions[1].snapshot().farewell() }.to_bytes();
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

#[test]
fn a_change_of_timers_at_either_end_is_no_failure_even_if_its_first_polls_are_lost() {
    let timings = [(10, 3), (900, 3), (100, 3), (100, 9), (40, 3), (2000, 3), (10, 3)];
    for side in [0, 1] {
        let mut pair = Pair::up();
        for (interval, multiplier) in timings {
            pair.sessions[side].retime(Timing { interval: interval * MS, multiplier });
            pair.run(1, [side != 0, side != 1]);
            for _ in 0..5000 {
                pair.run(1, [true; 2]);
                assert_eq!(pair.health(), [Health::Up; 3], "{interval} ms at end {side}");
            }
            let detection = interval * MS * if side == 1 { multiplier.into() } else { 3 };
            assert_eq!(pair.sessions[0].detection_time(), Some(detection));
            assert_eq!(pair.watcher.as_ref().unwrap().detection_time(), Some(detection));
        }
    }
}

#[test]
fn a_resumed_session_goes_on_with_the_old_timers_until_it_is_retimed() {
    let (mut pair, slower) = (Pair::up(), Timing { interval: 50 * MS, multiplier: 4 });
    let snapshot = pair.sessions[0].snapshot();
    pair.sessions[0] = Session::resume(snapshot, slower, 3, pair.now);
    pair.run(1000, [true; 2]);
    assert_eq!(pair.sessions[0].snapshot(), snapshot);
    pair.sessions[0].retime(slower);
    pair.run(1000, [true; 2]);
    assert_eq!(pair.health(), [Health::Up; 3]);
    assert_eq!(pair.sessions[1].detection_time(), Some(200 * MS));
}

#[test]
fn after_a_lapse_the_neighbor_stays_up_or_comes_up_and_only_a_broken_path_fails() {
    for (gap, passes) in [(0, [true; 2]), (50, [true; 2]), (50, [false, true]), (0, [false; 2])] {
        let mut pair = Pair::up();
        let snapshot = pair.sessions[0].snapshot();
        pair.run(gap, [false; 2]);
        pair.sessions[0] = Session::resume(snapshot, TIMING, 3, pair.now);
        pair.sessions[0].lapse(TIMING);
        for _ in 0..2900 {
            pair.run(1, passes);
            assert_eq!(pair.sessions[0].health, Health::Up);
            assert!(!passes[0] || pair.sessions[1].health == Health::Up);
        }
        pair.run(200, passes);
        assert_eq!(pair.sessions[0].health, if passes[0] { Health::Up } else { Health::Failed });
    }
}

/// A packet of a session that is up, from the end with this discriminator to the other of 1 and 2.
fn up(mine: u32, desired_tx: u32, required_rx: u32) -> Packet {
    let (desired_tx, required_rx) = (desired_tx * MS, required_rx * MS);
    let (state, yours) = (State::Up, 3 - mine);
    Packet { state, multiplier: 3, mine, yours, desired_tx, required_rx, ..Packet::default() }
}

fn session_with(remote: Packet, now: Instant) -> Session {
    let snapshot = Snapshot { health: Health::Up, local: up(1, 10, 10), remote: Some(remote) };
    Session::resume(snapshot, TIMING, 1, now)
}

#[test]
fn a_neighbor_is_told_to_wait_for_two_of_its_own_packets_only_if_it_is_the_slower_end() {
    for (desired_tx, required_rx, multiplier) in
        [(10, 10, 3), (1, 1, 3), (300, 300, 3), (10, 300, 3), (100, 10, 21), (9000, 10, 255)]
    {
        let now = Instant::now();
        let mut session = session_with(up(2, desired_tx, required_rx), now);
        assert_eq!(session.transmit(now).unwrap().multiplier, multiplier);
    }
}

#[test]
fn a_neighbor_that_wants_no_periodic_packets_gets_only_finals_until_it_wants_them_again() {
    for quiet in [up(2, 10, 0), Packet { demand: true, ..up(2, 10, 10) }] {
        let now = Instant::now();
        let mut session = session_with(up(2, 10, 10), now);
        session.transmit(now).unwrap();
        session.receive(Packet { poll: true, ..quiet }, now);
        assert!(session.transmit(now).unwrap().is_final);
        assert_eq!(session.next_transmission(now), None);
        assert!(session.stand_in().unwrap().only_polls);
        session.receive(up(2, 10, 10), now + 20 * MS);
        assert!(session.transmit(now + 20 * MS).is_some());
    }
}

fn watcher_of(local: Packet, remote: Packet, now: Instant) -> Watcher {
    let mut watcher = Watcher::new(local, now);
    watcher.receive(remote, now);
    watcher
}

#[test]
fn a_watched_daemon_s_faster_receive_interval_holds_only_after_its_poll_sequence() {
    for slow in [up(1, 100, 900), up(1, 100, 0), Packet { demand: true, ..up(1, 100, 100) }] {
        for is_final_seen in [true, false] {
            let (start, fast, remote) = (Instant::now(), up(1, 100, 100), up(2, 100, 100));
            let mut watcher = watcher_of(slow, remote, start);
            let before = watcher.expiry();
            assert_eq!(before, (slow.required_rx == 900 * MS).then_some(start + 2700 * MS));
            watcher.sent(Packet { is_final: true, ..fast }, start + 700 * MS);
            watcher.sent(Packet { poll: true, ..fast }, start + 800 * MS);
            assert_eq!(watcher.expiry(), before);
            if is_final_seen {
                assert!(!watcher.receive(Packet { is_final: true, ..remote }, start + 850 * MS));
            } else {
                watcher.sent(fast, start + 850 * MS);
            }
            assert_eq!(watcher.expiry(), Some(start + 1150 * MS));
        }
    }
}

#[test]
fn a_watched_daemon_s_slower_receive_interval_holds_at_once() {
    for (slow, detection) in [
        (up(1, 100, 900), Some(2700 * MS)),
        (up(1, 100, 0), None),
        (Packet { demand: true, ..up(1, 100, 100) }, None),
    ] {
        let now = Instant::now();
        let mut watcher = watcher_of(up(1, 100, 100), up(2, 100, 100), now);
        watcher.sent(Packet { poll: true, ..slow }, now);
        assert_eq!(watcher.detection_time(), detection);
    }
}

#[test]
fn a_daemon_that_was_asked_to_be_slow_or_quiet_has_not_abandoned_its_session() {
    for remote in [up(2, 100, 60_000), up(2, 100, 0), Packet { demand: true, ..up(2, 100, 100) }] {
        let start = Instant::now();
        let (mut watcher, later) =
            (watcher_of(up(1, 100, 100), remote, start), start + 59_000 * MS);
        watcher.hear(later);
        watcher.expire(later);
        assert!(watcher.health == Health::Up && watcher.abandoned_at() > later);
    }
}

#[test]
fn a_resumed_watcher_is_patient_until_both_ends_have_told_their_timers() {
    let (now, local, remote) = (Instant::now(), up(1, 10, 10), up(2, 10, 10));
    let mut watcher = Watcher::resume(watcher_of(local, remote, now).snapshot(), now);
    watcher.receive(remote, now);
    assert_eq!(watcher.expiry(), Some(now + 3000 * MS));
    watcher.sent(local, now);
    assert_eq!(watcher.expiry(), Some(now + 30 * MS));
}

#[test]
fn a_resumed_failure_is_abandoned_if_the_daemon_sends_nothing() {
    let (now, local) = (Instant::now(), Packet { state: State::Down, ..up(1, 1000, 10) });
    let watcher = Watcher::resume(Snapshot { health: Health::Failed, local, remote: None }, now);
    assert_eq!((watcher.health, watcher.abandoned_at()), (Health::Failed, now + 30_000 * MS));
}

#[test]
fn a_session_that_the_watched_daemon_leaves_is_no_failure_and_a_one_way_failure_is_one() {
    let (local, remote) = (up(1, 100, 100), up(2, 100, 100));
    let down = |packet, diagnostic| Packet { state: State::Down, diagnostic, ..packet };
    // What the daemon sends at 250 ms, and the diagnostic of the neighbour's Down at 300 ms.
    for (sent, diagnostic, health) in [
        (None, 1, Health::Unknown),
        (Some(down(local, 3)), 3, Health::Unknown),
        (Some(Packet { mine: 7, yours: 0, ..down(local, 0) }), 3, Health::Unknown),
        (Some(local), 1, Health::Failed),
        (Some(down(local, 3)), 1, Health::Failed),
        (Some(down(local, 1)), 3, Health::Failed),
    ] {
        let start = Instant::now();
        let mut watcher = watcher_of(local, remote, start);
        sent.into_iter().for_each(|packet| watcher.sent(packet, start + 250 * MS));
        watcher.receive(down(remote, diagnostic), start + 300 * MS);
        assert_eq!(watcher.health, health, "{sent:?}");
    }
}
