extern crate std;

use std::vec::Vec;

use super::*;

const MS: u64 = 1_000_000;

fn tree() -> TreeSlot {
    let tree = TreeSlot::default();
    tree.way(0).role.set(Role::Primary as u64);
    tree.way(1).role.set(Role::Secondary as u64);
    tree.silence.set(5 * MS);
    tree.restore_after.set(100 * MS);
    tree
}

fn copy(way: usize, now: u64, number: u64) -> Arrival {
    let signature = (number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    Arrival { way, now: 1000 * MS + now, signature, is_live: true, active_is_live: true }
}

/// Sends a packet every `gap` on the ways that `ways` names, and returns the numbers lost.
fn lost(tree: &TreeSlot, gap: u64, count: u64, ways: impl Fn(u64) -> &'static [usize]) -> Vec<u64> {
    let is_lost = |&number: &u64| {
        let accepted = ways(number)
            .iter()
            .filter(|&&way| tree.accepts(copy(way, number * gap, number)))
            .count();
        assert!(accepted <= 1, "{number} is repeated");
        accepted == 0 && !ways(number).is_empty()
    };
    (0..count).filter(is_lost).collect()
}

#[test]
fn a_silent_primary_costs_the_silence_time_and_returns_after_the_wait_without_a_repeat() {
    for (count, active) in [(150, 1), (151, 0)] {
        let tree = tree();
        let ways = |number| if (20..50).contains(&number) { &[1][..] } else { &[1, 0] };
        assert_eq!(lost(&tree, MS, count, ways), [20, 21, 22, 23, 24]);
        assert_eq!((tree.active.get(), tree.switches.get()), (active, 1));
    }
}

#[test]
fn a_primary_that_breaks_again_waits_again() {
    let tree = tree();
    lost(
        &tree,
        MS,
        200,
        |number| if number % 80 >= 20 && number % 80 < 40 { &[1] } else { &[0, 1] },
    );
    assert_eq!((tree.active.get(), tree.switches.get()), (1, 1));
}

#[test]
fn a_source_that_pauses_causes_no_switch_whichever_copy_comes_first() {
    let tree = tree();
    let ways = |number| match number % 40 {
        0 => &[1, 0][..],
        1..10 => &[0, 1],
        _ => &[],
    };
    assert_eq!((lost(&tree, MS, 400, ways).len(), tree.switches.get()), (0, 0));
}

#[test]
fn a_slow_stream_switches_after_a_few_packets() {
    assert_eq!(
        lost(&tree(), 50 * MS, 20, |number| if number < 10 { &[0, 1] } else { &[1] }),
        [10, 11]
    );
}

#[test]
fn a_dead_link_switches_at_once_but_never_to_a_passive_way() {
    let tree = tree();
    assert!(!tree.accepts(Arrival { active_is_live: false, ..copy(2, 0, 0) }));
    assert!(tree.accepts(Arrival { active_is_live: false, ..copy(1, 0, 0) }));
}

#[test]
fn merging_is_exact_across_a_wrap_a_lag_losses_and_a_sender_that_starts_over() {
    let window: Vec<Word> = (0..WINDOW).map(|_| Word::default()).collect();
    let mut now = 0;
    for (count, lag) in [(70_000, u64::from(WINDOW) - 1), (100, 3), (100, 3)] {
        let mut copies = std::vec![0; count as usize];
        for step in 0..count + lag {
            now += 10_000;
            for (way, number) in [(0, step), (1, step.wrapping_sub(lag))] {
                let is_lost = count > 100 && number % 7 == way as u64;
                if number < count && !is_lost {
                    let entry = &window[(number as u16 as u32 % WINDOW) as usize];
                    copies[number as usize] +=
                        u32::from(is_first_copy(entry, copy(way, now, number)));
                }
            }
        }
        assert!(copies.iter().all(|&copies| copies == 1));
    }
}

#[test]
fn a_rate_limit_passes_one_second_s_worth_at_once_and_then_keeps_its_pace() {
    let due = Word::default();
    let passed = |at: u64| (0..5000).filter(|_| admits(&due, at * MS, MS)).count();
    assert_eq!([passed(9000), passed(9000), passed(9010), passed(99_000)], [1000, 0, 10, 1000]);
}

#[test]
fn link_local_and_source_specific_groups_are_not_for_any_source() {
    let v4 = [0xef01_0101, 0xe000_0101, 0xe000_00fb, 0xe801_0101, 0xffff_ffff];
    assert_eq!(v4.map(|first| is_any_source(Family::V4, first)), [true, true, false, false, false]);
    let v6 = [0xff0e_0000, 0xff3e_0040, 0xff12_0000, 0xff35_0000, 0xef0e_0000];
    assert_eq!(v6.map(|first| is_any_source(Family::V6, first)), [true, true, false, false, false]);
}
