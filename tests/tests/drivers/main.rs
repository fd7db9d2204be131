//! Real drivers on emulated cards, and the kinds of interface that need Debian's kernels. A boot
//! costs time, so each runs several scenarios.

mod bonds;
mod cards;
mod tunnels;
mod vlans;
mod vrfs;

use lfa_tests::guest::{Kernel, in_guest_with};

const VIRTIO: &str = "virtio-net-pci";

fn cards(kernel: Kernel) {
    in_guest_with(kernel, &cards::MODELS, || {
        cards::are_foreseen_reset_in_turn_and_forward_in_any_mix();
        cards::a_port_that_drops_redirected_frames_goes_to_the_kernel(kernel);
        tunnels::are_primaries_and_backups_and_share_their_underlay_s_fate();
        tunnels::pppoe_fails_with_its_port();
    });
}

fn stacks(kernel: Kernel) {
    in_guest_with(kernel, &bonds::MODELS, || {
        bonds::and_vlans_on_cards_forward_with_bfd(kernel);
        bonds::fail_with_their_last_member_before_their_monitor_looks();
        vlans::leave_with_the_priority_that_the_kernel_gives();
        vrfs::are_repaired_apart_and_nothing_crosses();
        vrfs::take_a_file_s_routes();
    });
}

#[test]
fn cards_and_tunnels_on_linux_6_1() {
    cards(Kernel::Linux6_1)
}

#[test]
fn cards_and_tunnels_on_linux_6_12() {
    cards(Kernel::Linux6_12)
}

#[test]
fn bonds_vlans_and_vrfs_on_linux_6_1() {
    stacks(Kernel::Linux6_1)
}

#[test]
fn bonds_vlans_and_vrfs_on_linux_6_12() {
    stacks(Kernel::Linux6_12)
}
