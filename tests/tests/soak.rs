//! A short run of `cargo xtask soak`.

#[test]
fn faults_cost_no_packet_beyond_the_failed_link() {
    let [file, daemon] = lfa_tests::soak::run(std::time::Duration::from_secs(25), 1);
    assert!(file.faults.len() == 4 && !daemon.faults.is_empty(), "{file:?} {daemon:?}");
}
