//! Each limit on input from both sides, with 4 GB of address space and a minute of processor time.

use std::process::Command;

use lfa_tests::{
    assert_has, eventually,
    frames::Packet,
    lfa::{Files, binary, fail},
    namespace::succeed,
    rig::{Rig, V4},
};

fn lines(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(|number| line(number) + "\n").collect()
}

#[test]
fn input_at_a_limit_is_taken_and_one_more_is_refused() {
    let files = Files::default();
    let edges =
        |count, line: fn(usize) -> String| "source,target\n".to_owned() + &lines(count, line);
    let link = "[[link]]\nends = [\"r0\", \"r1\"]\n";
    type Text<'a> = &'a dyn Fn(usize) -> String;
    let cases: [(&str, usize, Text<'_>); 8] = [
        ("a.csv", 100_000, &|count| edges(count - 1, |n| format!("r{n},r{}", n + 1))),
        ("a.csv", 1_000_000, &|count| {
            edges(count, |n| {
                if n == 0 { "r0,r1".into() } else { format!("r{},s{}", 1 + n % 999, n / 999) }
            })
        }),
        ("a.csv", 256, &|count| edges(count, |n| format!("r0,r{}", n + 1))),
        ("a.csv", 255, &|count| format!("source,target\nr0,{}", "n".repeat(count))),
        ("a.toml", 256, &|count| {
            "igp = \"ospf\"\n".to_owned()
                + &lines(count, |n| {
                    format!("[[link]]\nends = [\"r{n}\", \"r{}\"]\narea = {n}", n + 1)
                })
        }),
        ("a.gml", 64, &|count| {
            format!(
                "graph [ node [ id 0 label \"r0\" ] node [ id 1 ] edge [ source 0 target 1 ] {}{} ]",
                "x [ ".repeat(count - 1),
                "] ".repeat(count - 1)
            )
        }),
        ("a.toml", 4_000_000, &|count| {
            files.write(
                "table.txt",
                lines(count, |n| {
                    format!("{}", std::net::Ipv4Addr::from_bits((20 << 24) + n as u32))
                }),
            );
            format!("{link}[[route]]\nvia = \"r1\"\nfile = \"table.txt\"")
        }),
        ("a.toml", 256 << 20, &|count| format!("{link}#{}", "x".repeat(count - link.len() - 1))),
    ];
    for (name, limit, text) in cases {
        let plan =
            |count| {
                let mut command = Command::new("timeout");
                command
                    .args(["10m", "prlimit", "--cpu=60", "--as=4000000000"])
                    .arg(binary())
                    .args(["plan", &files.write(name, text(count)), "--root=r0", "--json"]);
                command
            };
        assert_has(&succeed(&mut plan(limit)), &["primaries"]);
        assert_has(
            &fail(&mut plan(limit + 1), 2),
            &[&if limit == 256 << 20 { 256 } else { limit }.to_string()],
        );
    }
}

#[test]
fn sixteen_equal_paths_all_carry_flows_and_a_seventeenth_none() {
    let rig = Rig::new(&[10; 17]);
    let _router = rig.start(&[]);
    let mut ports: Vec<_> =
        (0..400).map(|port| rig.route(&Packet { ports: (port, 9), ..Packet::to(V4) })).collect();
    ports.sort_unstable();
    ports.dedup();
    assert_eq!(ports.len(), 16);
}

#[test]
fn trees_up_to_the_limit_forward_and_one_more_is_refused() {
    let (rig, config) = (Rig::new(&[10, 20]), Files::default());
    let group = |number: usize| format!("232.1.{}.{}", number / 256, number % 256);
    let joins = lines(16_385, |number| format!("\"{V4},{},p0\",", group(number)));
    let config =
        config.write("lfa.toml", format!("multicast = true\nrtp_merge = true\njoin = [{joins}]"));
    let router = rig.start(&["--config", &config]);
    let status = router.status();
    let trees = status["multicast"]["trees"].as_array().unwrap();
    assert_eq!(
        (trees.len(), trees.iter().filter(|tree| tree["merged"] == true).count()),
        (16_384, 1024)
    );
    assert!(status["multicast"]["dropped"]["over_limit"].is_u64());
    for (number, is_forwarded) in [(0, true), (16_383, true), (16_384, false)] {
        let packet = Packet { source: V4.parse().unwrap(), ..Packet::to(&group(number)) };
        let mut frame = packet.arriving(1);
        frame[..6].copy_from_slice(&[1, 0, 0x5e, 1, (number / 256) as u8, number as u8]);
        let verdict = if is_forwarded { "multicast" } else { "no_tree" };
        let before = router.packets(verdict);
        rig.wires[1].send(&frame);
        eventually(verdict, || router.packets(verdict) > before);
        assert_eq!(rig.sent(packet.marker()).len(), usize::from(is_forwarded));
    }
}
