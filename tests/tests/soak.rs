//! Short runs of `cargo xtask soak`.

fn soak(has_firewall: bool) {
    let [file, daemon] = lfa_tests::soak::run(std::time::Duration::from_secs(25), 1, has_firewall);
    assert!(file.faults.len() == 4 && !daemon.faults.is_empty(), "{file:?} {daemon:?}");
}

#[test]
fn faults_cost_no_packet_beyond_the_failed_link() {
    soak(false);
}

#[test]
fn nor_do_they_behind_a_firewall() {
    soak(true);
}
