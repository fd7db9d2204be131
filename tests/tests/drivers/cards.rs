//! Plain ports on igb, e1000e and virtio.

use std::fs::File;

use lfa_tests::{
    assert_has, eventually,
    frames::{Packet, tagged},
    guest::{Kernel, set_cable, take_nic},
    lfa::{Router, binary, fail, json, spawn_mortal},
    namespace::{Namespace, succeed},
    rig::{Rig, V4},
};
use rustix::process::Signal;

use crate::VIRTIO;

/// The last has a jumbo MTU.
pub const MODELS: [&str; 5] = ["igb", "igb", "e1000e", VIRTIO, "igb"];
const MODES: &str = "p0 native, p1 native, p2 generic, p3 native, p4 generic";

/// How often each interface has lost carrier.
pub fn carrier_losses(router: &Namespace) -> String {
    router.sh("cd /sys/class/net; grep . */carrier_down_count")
}

fn stripping(rig: &Rig) -> String {
    rig.router.sh("for port in p0 p2; do ethtool -k $port | grep rx-vlan-offload; done")
}

/// From `ip monitor link`: the ports that went down, none while another was.
fn resets(events: &str) -> Vec<&str> {
    let (mut all, mut down) = (Vec::new(), None);
    for line in events.lines() {
        let name = line.split(": ").nth(1).unwrap();
        if line.contains("LOWER_UP") {
            down.take_if(|down| *down == name);
        } else if down != Some(name) {
            assert_eq!(down.replace(name), None, "{events}");
            all.push(name);
        }
    }
    all
}

pub fn are_foreseen_reset_in_turn_and_forward_in_any_mix() {
    let rig = Rig::of_any_kind(&[10, 12, 14, 16], |rig, port| {
        take_nic(port, false, &rig.router, &format!("p{port}"));
        take_nic(port, true, &rig.peers[port], "eth0");
    });
    rig.router.sh("ip link set p4 mtu 9000");
    eventually("every port is up", || rig.router.sh("ip -br link | grep -c ' UP '") == "5\n");
    let (files, untouched) = (rig.files(""), carrier_losses(&rig.router));

    let config =
        files.write("lfa.toml", "topology = 'topology.toml'\nroot = 'S'\ninterface = ['p0']");
    let report = json(rig.router.command(binary()).args(["check", "--config", &config]));
    let about = |what: &dyn Fn(&serde_json::Value) -> Option<String>| {
        let all = report["findings"].as_array().unwrap().iter();
        let mut found: Vec<String> = all
            .filter_map(|it| Some(format!("{}{}", it["subject"].as_str()?, what(it)?)))
            .collect();
        found.sort();
        found.join(", ")
    };
    assert_eq!(about(&|it| Some(format!(" {}", it["mode"].as_str()?))), MODES);
    let foreseen = about(&|it| it["finding"].as_str()?.contains("resets it").then(String::new));
    assert_eq!(foreseen, "p0, p1, p2");

    let mut native =
        rig.run_command(&files, &["--xdp-mode=native", "--state", &files.path("state")]);
    assert_has(&fail(&mut native, 1), &["cannot attach native XDP to p2"]);
    assert_eq!((carrier_losses(&rig.router), rig.router.xdp_program("p0")), (untouched, None));

    let mut monitor = rig.router.command("ip");
    monitor
        .args(["-oneline", "monitor", "link"])
        .stdout(File::create(files.path("events")).unwrap());
    let mut monitor = spawn_mortal(&mut monitor, Signal::KILL);
    let mut router = rig.start_with(files, &["--restore-after=0s"]);
    monitor.kill().and_then(|()| monitor.wait()).unwrap();
    let events = router.files.read("events");
    let mut reset = resets(&events);
    reset.sort_unstable();
    assert_eq!(reset.join(", "), foreseen, "{events}");
    assert_eq!(router.modes(), MODES);
    assert_eq!(
        (&router.status()["failovers"], &router.adjacency("N1")["failures"]),
        (&serde_json::json!([]), &0.into())
    );

    for ingress in [0, 2, 3, 4] {
        rig.wait_for_path(ingress, 1, Some((&router, "primary")));
        // A filter would keep the frame from the driver.
        rig.router.sh(&format!("ip link set p{ingress} promisc on"));
        let packet = Packet::to(V4);
        assert_eq!(rig.try_frame(ingress, &tagged(packet.arriving(ingress), 99), &packet), None);
    }
    restart_and_growth_touch_no_port(&rig, &mut router);

    // The kernel's path leads from a native port to a generic one.
    set_cable(1, false);
    rig.wait_for_path(0, 2, None);
    rig.wait_for_path(4, 2, Some((&router, "backup")));
    set_cable(1, true);
    for (primary, backup) in [(2, 3), (3, 1)] {
        let metric = |port| {
            if port == primary {
                1
            } else if port == backup {
                2
            } else {
                50
            }
        };
        let topology = (1..).zip([10, 12, 14, 16]).fold(rig.topology(), |text, (port, old)| {
            text.replace(&format!("metric = {old}\n"), &format!("metric = {}\n", metric(port)))
        });
        router.files.write("topology.toml", topology);
        succeed(&mut router.command("reload"));
        rig.wait_for_path(0, primary, None);
        set_cable(primary, false);
        rig.wait_for_path(0, backup, Some((&router, "backup")));
        set_cable(primary, true);
    }

    assert_eq!(stripping(&rig), "rx-vlan-offload: off\n".repeat(2));
    succeed(&mut router.command("detach"));
    assert_eq!(stripping(&rig), "rx-vlan-offload: on\n".repeat(2));
    assert!(!rig.router.sh("ip link").contains("xdp"));
}

fn restart_and_growth_touch_no_port(rig: &Rig, router: &mut Router) {
    let ports = || (carrier_losses(&rig.router), rig.router.xdp_program("p0"));
    let before = ports();
    router.replace(rig.run_command(&router.files, &["--restore-after=0s"]));
    let forwarder = rig.router.forwarder("p0");
    // Each of these takes nodes of its own.
    let sparse =
        (0..3000_u128).map(|n| n.wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835) >> 32);
    let pairs = sparse.flat_map(|bits| (0..8).map(move |step| bits ^ 1 << (12 * step)));
    let table: String = pairs
        .map(|bits| format!("{}/128\n", std::net::Ipv6Addr::from_bits(0x2001_0db8 << 96 | bits)))
        .collect();
    router.files.write("table.txt", table);
    router
        .files
        .write("topology.toml", rig.topology() + "[[route]]\nvia = 'D'\nfile = 'table.txt'");
    succeed(&mut router.command("reload"));
    assert_ne!(rig.router.forwarder("p0"), forwarder, "the table has not grown");
    rig.wait_for_path(0, 1, Some((router, "primary")));
    assert_eq!(ports(), before);
    router.files.write("topology.toml", rig.topology());
    succeed(&mut router.command("reload"));
}

/// Linux 6.1 does not tell beforehand that a veth's peer takes no frames.
pub fn a_port_that_drops_redirected_frames_goes_to_the_kernel(kernel: Kernel) {
    let rig = Rig::new(&[10, 20]);
    rig.peers[1].sh("ethtool -K eth0 gro off");
    let router = rig.start(&["--xdp-mode=native"]);
    rig.wait_for_path(0, 1, None);
    let is_old = kernel == Kernel::Linux6_1;
    router.wait_for_reason(
        if is_old { "to p1: its driver has dropped frames" } else { "to p1: its veth peer" },
        true,
    );
    assert_eq!(router.status()["ports"][1]["redirect_errors"].as_u64() > Some(0), is_old);
    rig.peers[1].sh("ethtool -K eth0 gro on");
    succeed(&mut router.command("reload"));
    rig.wait_for_path(0, 1, Some((&router, "primary")));
}
