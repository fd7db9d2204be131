//! Frames as Wireshark's dissectors read them.

use std::process::Command;

use crate::{lfa::Files, namespace::succeed};

/// A line for each frame that `filter` keeps, with the fields' values. No frame may draw a warning.
#[track_caller]
pub fn decode(frames: &[Vec<u8>], filter: &str, fields: &[&str]) -> Vec<String> {
    let header: [u32; 6] = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1];
    let mut pcap: Vec<u8> = header.map(u32::to_le_bytes).concat();
    for frame in frames {
        pcap.extend([0, 0, frame.len() as u32, frame.len() as u32].map(u32::to_le_bytes).concat());
        pcap.extend(frame);
    }
    let files: Files = Files::default();
    let mut tshark: Command = Command::new("tshark");
    tshark.args(["-n", "-r", &files.write("frames.pcap", pcap), "-Y", filter, "-T", "fields"]);
    tshark.args(["-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE"]);
    // The tests' payloads are random, and some would pass for the protocol that has their port.
    tshark.args(["-d", "udp.port==5000,data"]);
    for field in ["_ws.expert.severity", "_ws.expert.message"].iter().chain(fields) {
        tshark.args(["-e", field]);
    }
    const WARNING: u32 = 0x60_0000;
    let line = |line: &str| -> String {
        let values: Vec<&str> = line.split('\t').collect();
        let is_serious = |level: &str| level.parse().is_ok_and(|level: u32| level >= WARNING);
        assert!(!values[0].split(',').any(is_serious), "tshark complains: {line}");
        values[2..].iter().filter(|value| !value.is_empty()).copied().collect::<Vec<_>>().join(" ")
    };
    succeed(&mut tshark).lines().map(line).collect()
}
