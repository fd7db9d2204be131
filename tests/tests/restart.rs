//! A controller that dies, and the one that follows it.

use std::{fs, os::unix::net::UnixStream, process::Command, thread, time::Duration};

use lfa_tests::{
    assert_has, eventually,
    frames::Packet,
    lfa::{Files, Router, binary, fail, json, lfa},
    namespace::succeed,
    rig::{Rig, V4},
    streams::{Sender, group},
    takeover::{assert_lossless, kernel_only_drops, on_router, pins},
};

fn command(rig: &Rig, files: &Files, is_pinned: bool, options: &[&str]) -> Command {
    let mut command = on_router(rig, &binary(), is_pinned);
    command.args(["run", &files.path("topology.toml"), "--root=S", "--interface=p0"]).args(options);
    command
}

#[test]
fn xdp_outlives_its_controller_and_a_successor_with_other_maps_loses_nothing() {
    for is_pinned in [true, false] {
        let rig = Rig::new(&[10, 20]);
        kernel_only_drops(&rig);
        let files = rig.files("[[route]]\nvia = \"N2\"\nprefixes = [\"198.18.0.0/16\"]\n");
        let mut router =
            Router::start(command(&rig, &files, is_pinned, &["--bypass-firewall"]), files);
        assert_eq!(pins(&router), [is_pinned; 4]);
        // Earlier releases leave a pin of this name, which must go.
        let hook = router.files.path("state/bpf/hook");
        assert_eq!(fs::rename(router.files.path("state/bpf/map-HEARD"), &hook).is_ok(), is_pinned);

        assert_lossless(&rig, || {
            for options in [
                &["--bypass-firewall", "--multicast", "--rtp-merge"][..],
                &["--bypass-firewall", "--table-memory=3"],
            ] {
                let programs = || (rig.router.xdp_program("p0"), rig.router.forwarder("p0"));
                let before = programs();
                router.kill();
                thread::sleep(Duration::from_millis(200));
                assert_eq!(programs(), before);
                router.replace(command(&rig, &router.files, is_pinned, options));
                assert_eq!(programs().0, before.0);
                assert!(programs().1.is_some_and(|id| Some(id) != before.1));
            }
        });
        assert_eq!(rig.router.sh("ip nexthop | grep -c group"), "3\n");
        assert!(!fs::exists(hook).unwrap());
        rig.cut(1);
        router.wait_for("N1", false);
        assert_eq!(rig.route(&Packet::to(V4)), 2);

        router.kill();
        assert_has(&fail(&mut router.command("detach"), 1), &["another network namespace"]);
        let mut detach = on_router(&rig, &binary(), true);
        detach.args(["detach", "--state", &router.files.path("state")]);
        assert_eq!(json(&mut detach)["detached"], true);
        assert_eq!(
            (rig.router.xdp_program("p0"), rig.router.sh("ip nexthop")),
            (None, String::new())
        );
        assert_eq!(fs::read_dir(router.files.path("state")).unwrap().count(), 0);
    }
}

#[test]
fn without_a_lease_xdp_ends_with_the_process_even_where_it_was_inherited() {
    for is_pinned in [true, false] {
        let rig = Rig::new(&[10, 20]);
        let files = rig.files("");
        let mut router = Router::start(command(&rig, &files, is_pinned, &[]), files);
        router.replace(command(&rig, &router.files, is_pinned, &["--lease=0s"]));
        assert_eq!((rig.route(&Packet::to(V4)), router.packets("primary")), (1, 1));
        router.kill();
        eventually("no port has a program", || {
            ["p0", "p1", "p2"].iter().all(|port| rig.router.xdp_program(port).is_none())
        });
        assert_eq!(pins(&router), [false; 4]);
        router.replace(command(&rig, &router.files, is_pinned, &[]));
    }
}

#[test]
fn an_upgrade_that_fails_leaves_the_old_program_until_its_lease_ends() {
    let rig = Rig::new(&[10, 20]);
    kernel_only_drops(&rig);
    let mut router = rig.start(&["--bypass-firewall", "--lease=10s"]);
    router.kill();
    let (program, record) = (rig.router.xdp_program("p1"), router.files.read("state/xdp.json"));
    let attempt = |options: &[&str], status| {
        fail(
            rig.run_command(&router.files, options).args(["--state", &router.files.path("state")]),
            status,
        )
    };
    assert_has(&attempt(&["--interface=p9"], 2), &["no such interface"]);
    router.files.write("state/xdp.json", r#"{"layout":2}"#);
    assert_has(&attempt(&[], 1), &["xdp.json", "layout 2"]);
    router.files.write("state/xdp.json", record);
    assert_eq!(rig.router.xdp_program("p1"), program);
    assert_eq!(rig.route(&Packet::to("192.0.2.2")), 1);

    eventually("the kernel gets the traffic", || rig.is_blocked(&Packet::to(V4)));
    assert_eq!(rig.route(&Packet::to("192.0.2.2")), 1);
    router.replace(rig.run_command(&router.files, &["--bypass-firewall"]));
    assert_eq!(rig.route(&Packet::to(V4)), 1);
}

#[test]
fn a_multicast_stream_goes_on_through_a_restart() {
    let mesh =
        lfa_tests::mesh::Mesh::of(r#"link = [{ ends = ["S", "M"] }, { ends = ["M", "R"] }]"#, None);
    let mut routers = mesh.start(|_| vec!["--multicast".to_owned()]);
    let source = lfa_tests::mesh::host(0, false);
    let mut sender = Sender::new(&mesh.hosts[0], source, group(false));
    let receiver = lfa_tests::streams::Receiver::new(&mesh.hosts[2], Some(source), group(false));
    sender.assert_reaches(&[&receiver]);
    for (at, router) in routers.iter_mut().enumerate() {
        router.kill();
        let mut command = mesh.run_command(at);
        command.arg("--multicast");
        thread::scope(|scope| {
            let traffic = scope.spawn(|| {
                for _ in 0..16 {
                    let (sent, mut arrived) = (sender.send(100), Vec::new());
                    eventually("all arrive", || {
                        arrived.extend(receiver.drain());
                        arrived == sent
                    });
                }
            });
            router.replace(command);
            traffic.join().unwrap();
        });
    }
}

#[test]
fn a_full_table_leaves_the_excess_to_the_kernel_and_says_so() {
    let rig = Rig::new(&[10, 20]);
    let files = rig.files("[[route]]\nvia = \"N2\"\nfile = \"table.txt\"\n");
    let table = succeed(&mut lfa(&["generate", "prefixes", "--count=60000", "--ipv6"]));
    files.write("table.txt", format!("{table}2001:db8:ffff::/48\n2001:db8:d:1::/64\n"));
    rig.peers[2].sh("ip route replace blackhole ::/0");
    let router = rig.start_with(files, &["--table-memory=3"]);
    assert_has(&router.status()["warnings"].to_string(), &["ran out of memory"]);
    for prefix in table.lines().step_by(600).chain(["2001:db8:d:1::/64"]) {
        assert_eq!(rig.route(&Packet::to(prefix.split('/').next().unwrap())), 2, "{prefix}");
    }
    assert!(router.packets("primary") > 0 && router.packets("kernel_route") > 0);
}

#[test]
fn clients_that_hang_or_babble_stall_nothing_and_others_cannot_connect() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&[]);
    let path = router.files.path("state/control.sock");
    let clients: Vec<_> = (0..100).map(|_| UnixStream::connect(&path).unwrap()).collect();
    for (mut client, bytes) in clients
        .iter()
        .zip([&b"\xff\n"[..], b"{\"rou", b"\"status\"\n", &[b'x'; 9000]].into_iter().cycle())
    {
        std::io::Write::write_all(&mut client, bytes).ok();
    }
    rig.cut(1);
    router.wait_for("N1", false);
    assert_eq!(rig.route(&Packet::to(V4)), 2);
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&fs::metadata(path).unwrap()) & 0o777, 0o600);
}
