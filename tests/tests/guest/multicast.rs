//! Multicast with the kernel's own: FRR's pimd, and GRE in a VRF.

use lfa_tests::{
    eventually,
    guest::in_guest,
    lfa::{Files, Router},
    mesh::{self, Mesh},
    services::Services,
    streams::{Receiver, Sender},
    wire::Wire,
};

const REGISTER: u8 = 0x21;
const REGISTER_STOP: u8 = 0x22;

#[test]
fn frr_s_pimd_and_lfa_exchange_streams_and_each_is_the_other_s_rp() {
    in_guest(|| {
        let (mesh, mut services) =
            (Mesh::of(r#"link = [{ ends = ["A", "F"] }]"#, None), Services::default());
        mesh.routers[1]
            .sh("for to in 10.8.1.0/24 10.9.0.1; do ip route add $to via 10.1.1.1; done");
        services.start(&mesh.routers[1], "zebra", "");
        services.start(
            &mesh.routers[1],
            "pimd",
            "ip pim rp 10.9.0.2 239.1.0.0/16\nip pim rp 10.9.0.1 239.2.0.0/16
             interface lo\nip pim\ninterface l1\nip pim\ninterface host\nip pim\nip igmp\n",
        );
        let mut command = mesh.run_command(0);
        command.args(["--multicast", "--rp=10.9.0.2,239.1.0.0/16", "--rp=10.9.0.1,239.2.0.0/16"]);
        let tap = Wire::open(&mesh.routers[1], "l1", true);
        let router = Router::start(command, Files::default());
        for (from, to, group) in [(1, 0, "232.1.1.1"), (0, 1, "232.2.2.2")] {
            let (source, group) = (mesh::host(from, false), group.parse().unwrap());
            let receiver = Receiver::new(&mesh.hosts[to], Some(source), group);
            Sender::new(&mesh.hosts[from], source, group).assert_reaches(&[&receiver]);
        }
        assert!(router.packets("multicast") >= 20);

        // Each is the other's RP, and ends the other's Registers once the stream comes natively.
        let mut frames = Vec::new();
        for (from, to, group) in [(0, 1, "239.1.1.1"), (1, 0, "239.2.2.2")] {
            let group = group.parse().unwrap();
            let receiver = Receiver::new(&mesh.hosts[to], None, group);
            let mut sender = Sender::new(&mesh.hosts[from], mesh::host(from, false), group);
            let mut has_seen = |kind: u8| {
                frames.extend(tap.drain());
                let is_it = |frame: &&Vec<u8>| {
                    frame[12..14] == [8, 0] && frame[23] == 103 && frame[34] == kind
                };
                frames
                    .iter()
                    .filter(is_it)
                    .filter(|it| it[if kind == REGISTER { 33 } else { 29 }] == to as u8 + 1)
                    .count()
            };
            eventually("the Registers have ended", || {
                let before = has_seen(REGISTER);
                sender.assert_reaches(&[&receiver]);
                before > 0 && has_seen(REGISTER) == before && has_seen(REGISTER_STOP) > 0
            });
        }
        assert_eq!(router.status()["multicast"]["dropped"]["malformed"], serde_json::Value::Null);
        assert_eq!(
            router.status()["multicast"]["dropped"]["bad_checksum"],
            serde_json::Value::Null
        );

        services.start(&mesh.routers[0], "zebra", "");
        services.start(&mesh.routers[0], "pimd", "interface host\nip pim\n");
        eventually("lfa stays off", || {
            router.status()["warnings"].to_string().contains("another PIM daemon has host")
        });
    });
}

#[test]
fn a_gre_tunnel_on_a_group_carries_one_copy_of_a_vrf_s_stream_through_a_cut() {
    in_guest(|| {
        let mesh = Mesh::of(
            r#"link = [{ ends = ["S", "R"] }, { ends = ["S", "P"] }, { ends = ["P", "R"] }]"#,
            None,
        );
        for (at, n) in [(0, 1), (1, 2)] {
            mesh.add_local_device(at);
            mesh.routers[at].sh(&format!(
                "ip link add red up type vrf table 7
                 ip link add mdt0 type gre local 10.9.0.{n} remote 239.9.9.9 ttl 64 dev mcast0
                 ip link set mdt0 master red multicast on up; ip address add 192.168.7.{n}/24 dev mdt0"
            ));
        }
        let routers = mesh.start(|name| {
            let local = (name != "P").then_some("--local-device=mcast0");
            ["--multicast", "--rp=10.9.0.3", "--silence=2s"]
                .into_iter()
                .chain(local)
                .map(String::from)
                .collect()
        });
        let group = "239.7.7.7".parse().unwrap();
        // Sockets outside the VRF may use its devices.
        mesh.routers[..2].iter().for_each(|it| it.sysctl(&["ipv4/udp_l3mdev_accept=1"]));
        let receiver = Receiver::on(&mesh.routers[1], "mdt0", None, group);
        let mut sender =
            Sender::new(&mesh.routers[0], "0.0.0.0".parse().unwrap(), group).by("mdt0");
        let tree = || {
            let trees = routers[1].status()["multicast"]["trees"].as_array().unwrap().clone();
            trees.into_iter().find(|tree| tree["source"] == "10.9.0.1").unwrap_or_default()
        };
        eventually("the provider's tree is protected", || {
            sender.assert_reaches(&[&receiver]);
            let tree = tree();
            tree["state"] == "protected" && tree["secondary"]["packets"].as_u64() > Some(20)
        });
        mesh.set_link(0, false);
        let (sent, mut arrived) = (sender.send(20), Vec::new());
        eventually("all has arrived", || {
            arrived.extend(receiver.drain());
            arrived.len() >= sent.len()
        });
        assert_eq!((arrived, &tree()["active"]), (sent, &"secondary".into()));
    });
}
