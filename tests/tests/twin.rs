//! The running XDP program on generated frames, against a plain twin that knows nothing of tries,
//! path lists or views. The frames go through the kernel's test run, so none reaches a wire.

use std::net::{IpAddr, Ipv6Addr};

use aya::programs::{TestRun, TestRunOptions, Xdp, loaded_programs};
use aya_obj::programs::XdpAttachType;
use etherparse::checksum::Sum16BitWords;
use fastrand::Rng;
use ipnet::IpNet;
use lfa_tests::{
    frames::{Packet, mac},
    fuzz::rounds,
    lfa::Files,
    rig::Rig,
    tunnels::{NETWORK, encapsulated, labelled},
};

const REDIRECT: u32 = 4;
const PASS: u32 = 2;

struct Twin {
    /// Each with the port of its primary.
    routes: Vec<(IpNet, usize)>,
    /// N1 is down.
    is_repairing: bool,
}

fn sum(bytes: &[u8]) -> [u8; 2] {
    Sum16BitWords::new().add_slice(bytes).ones_complement().to_ne_bytes()
}

fn set_ttl(packet: &mut [u8], ttl: u8) {
    if packet[0] >> 4 == 6 {
        packet[7] = ttl;
    } else if packet[8] != ttl {
        // What was wrong with the checksum stays wrong.
        let ([a, b], old) = ([packet[10], packet[11]], [packet[8], packet[9]]);
        packet[8] = ttl;
        let new = sum(&[!a, !b, !old[0], !old[1], ttl, old[1]]);
        packet[10..12].copy_from_slice(&new);
    }
}

fn frame(port: usize, kind: u16, labels: &[u32], fields: u32, rest: &[u8]) -> Vec<u8> {
    let entry = |(at, label): (usize, &u32)| {
        (label << 12 | if at + 1 == labels.len() { fields } else { fields & !0x100 }).to_be_bytes()
    };
    let stack: Vec<u8> = labels.iter().enumerate().flat_map(entry).collect();
    [
        &mac(port, true)[..],
        &mac(port, false),
        &if labels.is_empty() { kind } else { 0x8847 }.to_be_bytes(),
        &stack,
        rest,
    ]
    .concat()
}

/// Each returns the frame that XDP must send, or None if it must send none.
impl Twin {
    fn receive(&self, port: usize, bytes: &[u8]) -> Option<Vec<u8>> {
        (bytes[..6] == mac(port, false)).then_some(())?;
        let packet = bytes[14..].to_vec();
        match u16::from_be_bytes([bytes[12], bytes[13]]) {
            0x8847 if port != 0 => self.switch(packet, 4, false),
            0x86dd => self.segment(port, packet),
            0x0800 => self.route(Some(port), 4, packet, None),
            _ => None,
        }
    }

    fn switch(&self, packet: Vec<u8>, pops: u32, is_entropy: bool) -> Option<Vec<u8>> {
        (packet.len() > 4 && pops > 0).then_some(())?;
        let (entry, mut rest) =
            (u32::from_be_bytes(packet[..4].try_into().unwrap()), packet[4..].to_vec());
        let is_indicator = entry >> 12 == 7 && entry & 0x100 == 0;
        let (out, labels): (Option<usize>, &[u32]) = match (entry >> 12, self.is_repairing) {
            _ if is_entropy || is_indicator => (None, &[]),
            (0 | 2 | 1005, _) => (None, &[]),
            (900 | 1002, _) => (Some(2), &[]),
            (1003, _) => (Some(2), &[3003]),
            (1001, false) => (Some(1), &[]),
            (1004, false) => (Some(1), &[2004]),
            (1001, true) => (Some(2), &[3003, 777, 5001]),
            (1004, true) => (Some(2), &[3003, 777]),
            _ => return None,
        };
        let ttl = if out.is_some() {
            (entry as u8).checked_sub(1).filter(|&ttl| ttl > 0)?
        } else {
            entry as u8
        };
        let kind = match (labels, entry & 0x100, rest[0] >> 4) {
            ([_, ..], ..) => 0x8847,
            ([], 0, _) => rest.get_mut(3).map(|own| *own = ttl).map(|()| 0x8847)?,
            ([], _, version @ (4 | 6)) => {
                let (length, at, kind) =
                    if version == 4 { (20, 8, 0x0800) } else { (40, 7, 0x86dd) };
                let own = *rest.get(..length)?.get(at)?;
                set_ttl(&mut rest, own.min(ttl));
                kind
            }
            _ => return None,
        };
        match out {
            Some(out) => Some(frame(out, kind, labels, entry & 0xf00 | u32::from(ttl), &rest)),
            None if kind == 0x8847 => self.switch(rest, pops - 1, is_indicator),
            None => self.route(None, rest[0] >> 4, rest, None),
        }
    }

    fn segment(&self, port: usize, mut packet: Vec<u8>) -> Option<Vec<u8>> {
        for count in 0..3 {
            let to = Ipv6Addr::from_octets(packet.get(24..40)?.try_into().unwrap()).segments();
            let [0xfc00, 5, 0, 0, 0, 0, 0, function @ (1 | 2 | 0xe)] = to else {
                return self.route((count == 0).then_some(port), 6, packet, None);
            };
            (port != 0).then_some(())?;
            let claimed = usize::from(u16::from_be_bytes([packet[4], packet[5]]));
            let header = packet.get(40..48).map(|bytes| <[u8; 8]>::try_from(bytes).unwrap());
            let header = header.filter(|header| {
                packet[6] == 43
                    && header[2] == 4
                    && 8 + 8 * usize::from(header[1]) <= claimed
                    && 40 + claimed <= packet.len()
            });
            let is_last = packet[6] != 43 || header?[3] == 0;
            if function == 2 || function == 0xe && is_last {
                let (inner, start) = match packet[6] {
                    43 => header
                        .filter(|header| header[3] == 0)
                        .map(|header| (header[0], 48 + 8 * usize::from(header[1])))?,
                    other => (other, 40),
                };
                return self.route(
                    None,
                    [4, 6][[4, 41].iter().position(|&kind| kind == inner)?],
                    packet[start..].to_vec(),
                    (function == 0xe).then_some(2),
                );
            }
            let [_, length, _, left, last, ..] = header?;
            (left > 0 && left - 1 <= last && last < length / 2).then_some(())?;
            let at = 48 + 16 * usize::from(left - 1);
            packet.copy_within(at..at + 16, 24);
            packet[43] -= 1;
            if function == 0xe {
                return self.route(None, 6, packet, Some(2));
            }
        }
        None
    }

    /// `plain` is its port if it came with no tunnel, and `forced` the port that a SID names.
    fn route(
        &self,
        plain: Option<usize>,
        version: u8,
        mut packet: Vec<u8>,
        forced: Option<usize>,
    ) -> Option<Vec<u8>> {
        let word = |at: usize| usize::from(u16::from_be_bytes([packet[at], packet[at + 1]]));
        let (to, length, ttl, class, kind): (IpAddr, _, _, _, _) = if version == 4 {
            let header: [u8; 20] = packet.get(..20)?.try_into().unwrap();
            let is_martian = matches!(
                header[12..16],
                [0 | 127 | 224..=239, ..]
                    | [169, 254, ..]
                    | [255, 255, 255, 255]
                    | [10, 0, 0..=2, 1 | 255]
            );
            (header[0] == 0x45 && sum(&header) == [0, 0] && word(2) >= 20 && !is_martian)
                .then_some(())?;
            (
                <[u8; 4]>::try_from(&header[16..]).unwrap().into(),
                word(2),
                header[8],
                header[1],
                0x0800,
            )
        } else {
            let to: [u8; 16] = packet.get(24..40)?.try_into().unwrap();
            (packet[0] >> 4 == 6 && packet[6] != 0 && (1..0xfe80).contains(&word(8)))
                .then_some(())?;
            (to.into(), 40 + word(4), packet[7], (word(0) >> 4) as u8, 0x86dd)
        };
        // An SCTP checksum may be unfinished on a veth, which nothing shows.
        (packet[if version == 4 { 9 } else { 6 }] != 132).then_some(())?;
        let longest = self
            .routes
            .iter()
            .filter(|(network, _)| network.contains(&to))
            .max_by_key(|(network, _)| network.prefix_len());
        let primary = forced.or(longest.map(|(_, port)| *port))?;
        let (out, labels): (usize, &[u32]) =
            if primary == 1 && self.is_repairing { (2, &[3003, 777]) } else { (primary, &[]) };
        let fits =
            (length..=length.max(46)).contains(&packet.len()) && length + 4 * labels.len() <= 1500;
        (ttl > 1 && fits && (plain != Some(out) || out != primary)).then_some(())?;
        set_ttl(&mut packet, ttl - 1);
        Some(frame(
            out,
            kind,
            labels,
            u32::from(class >> 5) << 9 | 0x100 | u32::from(ttl - 1),
            &packet,
        ))
    }
}

/// Prefixes that nest, in ranges that nothing else uses.
fn table(rng: &mut Rng) -> Vec<(IpNet, usize)> {
    let mut routes: Vec<(IpNet, usize)> =
        [("192.0.2.0/24", 1), ("2001:db8:d::/48", 1), ("fc00:d::/32", 1), ("fc00:f::/32", 2)]
            .map(|(text, port)| (text.parse().unwrap(), port))
            .into();
    while routes.len() < 600 {
        let sparse = rng.u128(..) & rng.u128(..) & rng.u128(..);
        let network = match rng.bool() {
            true => IpNet::new(IpAddr::V4((20 << 24 | sparse as u32 >> 8).into()), rng.u8(9..=32)),
            false => {
                IpNet::new(IpAddr::V6((0x2a00 << 112 | sparse >> 16).into()), rng.u8(17..=128))
            }
        };
        let network = network.unwrap().trunc();
        if routes.iter().all(|(other, _)| *other != network) {
            routes.push((network, rng.usize(1..=2)));
        }
    }
    routes
}

fn generate(routes: &[(IpNet, usize)], rng: &mut Rng) -> (usize, Vec<u8>) {
    let ((network, _), port) = (rng.choice(routes).unwrap(), rng.usize(..3));
    let to = if rng.bool() { network.addr() } else { network.broadcast() };
    let size = rng.choice([80, 80, 80, 200, 1400, 1492, 1493, 1500, 1501]).unwrap();
    let packet = Packet {
        ttl: rng.choice([1, 2, 64, 64, 255]).unwrap(),
        payload: vec![7; 32],
        ..Packet::to(&to.to_string())
    };
    let mut bytes = match rng.u8(..4) {
        0 => {
            let labels: Vec<_> = (0..rng.usize(1..5))
                .map(|_| rng.choice([0, 2, 900, 1001, 1002, 1003, 1004, 1005, 1005, 1999]).unwrap())
                .collect();
            labelled(&packet, port, &labels, rng.choice([0, 1, 2, 20, 255]).unwrap())
        }
        1 => {
            let sids: Vec<_> = (0..rng.usize(1..5))
                .map(|_| {
                    rng.choice(["fc00:5::1", "fc00:5::1", "fc00:5::2", "fc00:5::e", "fc00:d::2"])
                        .unwrap()
                })
                .collect();
            encapsulated(&packet, port, &sids)
        }
        _ => packet.sized(size).arriving(port),
    };
    for _ in 0..rng.choice([0, 0, 1, 1, 2]).unwrap() {
        match rng.u8(..8) {
            0 => bytes.truncate(rng.usize(18..=bytes.len())),
            1 => bytes.push(0),
            _ => {
                let at = rng.usize(..bytes.len().min(66));
                bytes[at] ^= if rng.bool() { 1 << rng.u8(..8) } else { rng.u8(..) };
            }
        }
    }
    (port, bytes)
}

#[test]
fn the_program_sends_what_its_twin_sends_and_passes_the_rest_untouched() {
    let (rig, files) = (Rig::new(&[10, 10]), Files::default());
    let mut twin = Twin { routes: table(&mut Rng::with_seed(1)), is_repairing: false };
    let prefixes = twin.routes[4..].iter().map(|(network, port)| {
        format!("{{ prefix = \"{network}\", from = {{ {} = 0 }} }},", ["", "D", "N2"][*port])
    });
    files.write(
        "topology.toml",
        NETWORK.replace("prefix = [", &format!("prefix = [{}", prefixes.collect::<String>())),
    );
    let router = rig.start_with(files, &["--repair=ti-lfa", "--encapsulation=mpls"]);
    let id = rig.router.xdp_program("p0").unwrap();
    let info = loaded_programs().flatten().find(|info| info.id() == id).unwrap();
    let program =
        Xdp::from_program_info(info, "lfa_forward".into(), XdpAttachType::Interface).unwrap();
    for is_repairing in [false, true] {
        if is_repairing {
            rig.cut(1);
            router.wait_for("N1", false);
        }
        twin.is_repairing = is_repairing;
        let mut counts = [0; 5];
        rig.router.enter(|| {
            for (seed, mut rng) in rounds(30_000) {
                let (port, bytes) = generate(&twin.routes, &mut rng);
                let context = [0, bytes.len() as u32, 0, 10 + port as u32, 0, 0]
                    .map(u32::to_ne_bytes)
                    .concat();
                let mut out = vec![0; 2048];
                let options = TestRunOptions {
                    data_in: Some(&bytes),
                    data_out: Some(&mut out),
                    ctx_in: Some(&context),
                    ..TestRunOptions::new()
                };
                let result = program.test_run(options).unwrap();
                out.truncate(result.data_size_out as usize);
                let is_tunnel =
                    bytes[12..14] == [0x88, 0x47] || bytes.get(38..42) == Some(&[0xfc, 0, 0, 5]);
                assert!(
                    result.return_value != PASS || is_tunnel || out == bytes,
                    "seed {seed}: {bytes:02x?} became {out:02x?}"
                );
                assert_eq!(
                    (result.return_value == REDIRECT).then_some(out),
                    twin.receive(port, &bytes),
                    "seed {seed}: {bytes:02x?}"
                );
                counts[result.return_value as usize] += 1;
            }
        });
        assert!(counts[1] > 1000 && counts[2] > 1000 && counts[4] > 1000, "{counts:?}");
    }
}
