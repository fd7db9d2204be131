//! A record of one run, which prints as shell commands that repeat it.

use std::fmt;

use crate::{
    case::{Line, Side},
    packet::{Probe, hex},
    tap::with_header,
};

const PREAMBLE: &str = r#"router() { ip netns exec router "$@"; }
outside() { ip netns exec outside "$@"; }
# send INTERFACE LENGTH HEX sends a virtio-net header and a frame, filled up with zeros.
send() { outside python3 -c 'import socket, sys; s = socket.socket(socket.AF_PACKET, socket.SOCK_RAW); s.setsockopt(263, 15, 1); s.sendto(bytes.fromhex(sys.argv[3]).ljust(int(sys.argv[2]), b"\0"), (sys.argv[1], 0))' "$@"; }
for side in router outside; do
    ip netns add $side; $side ip link set lo up
    $side sysctl -q net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.default.rp_filter=0 net.ipv6.conf.default.accept_dad=0 net.ipv6.conf.default.keep_addr_on_down=1
done
# To watch, run this in another terminal: ip netns exec outside tshark -i any"#;

#[derive(Clone)]
enum Entry {
    Text(String),
    Sent(Probe),
}

#[derive(Clone, Default)]
pub struct Script {
    /// The real name of the namespace that the script calls `outside`.
    outside: String,
    entries: Vec<Entry>,
}

impl Script {
    pub fn new(outside: &str) -> Self {
        Self { outside: outside.to_owned(), entries: Vec::new() }
    }

    pub fn text(&mut self, text: impl Into<String>) {
        self.entries.push(Entry::Text(text.into()));
    }

    pub fn commands(&mut self, lines: &[Line]) {
        for Line { side, program, arguments } in lines {
            let side = if *side == Side::Router { "router" } else { "outside" };
            self.text(match *program {
                "nft" => format!("{side} nft '{arguments}'"),
                "sysctl" => format!("{side} sysctl -q {arguments}"),
                _ => format!("{side} {program} {arguments}"),
            });
        }
    }

    pub fn sent(&mut self, probe: Probe) {
        self.entries.push(Entry::Sent(probe));
    }
}

impl fmt::Display for Script {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "{PREAMBLE}")?;
        for entry in &self.entries {
            match entry {
                Entry::Text(text) => writeln!(out, "{}", text.replace(&self.outside, "outside"))?,
                Entry::Sent(probe) => {
                    let link =
                        if probe.hides_tag { "lo".into() } else { format!("w{}", probe.port) };
                    for frame in &probe.frames {
                        let bytes = with_header(frame, probe.unfinished);
                        writeln!(
                            out,
                            "send {link} {} {} # {:?}",
                            bytes.len(),
                            hex(&bytes),
                            probe.turn
                        )?;
                    }
                }
            }
        }
        Ok(())
    }
}
