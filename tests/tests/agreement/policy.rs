//! Exclusions and shared risks, from FRR's configuration, the config file and the wire.

use lfa_tests::{
    assert_has,
    export::assert_gives_the_live_plan,
    lfa::{Files, Router, fail, lfa},
    namespace::succeed,
    network::{Igp, Network},
    rig::{Rig, V4},
    tshark::decode,
    wire::Wire,
};
use rustix::process::Signal;
use serde_json::json;

use crate::{KITE, wait_for_routes};

/// Case 47.
#[test]
fn an_interface_that_frr_excludes_for_a_primary_does_not_back_that_up() {
    let mut network = Network::new(Igp::Isis, &KITE);
    network.start(|_, _| "");
    let router = network.protect(1, &[]);
    let configure = |line: &str| network.vtysh(1, &["configure", "interface l1", line]);
    configure("isis fast-reroute lfa level-1 exclude interface l2");
    wait_for_routes(&router, "l1>l2");
    configure("isis fast-reroute lfa exclude interface l2");
    wait_for_routes(&router, "l1>l4");
    router.wait_for_route("10.9.0.3", "l2>l1");
    router.wait_until_calm();
    assert_gives_the_live_plan(lfa(&["export"]).args(network.options(1)), &router, &[]);
    configure("isis fast-reroute lfa exclude interface l4");
    wait_for_routes(&router, "l1>-");
    assert_has(&router.route("10.9.0.2").to_string(), &["excluded"]);
}

#[test]
fn the_config_file_gives_shared_risks_and_exclusions_and_a_reload_changes_them() {
    let mut network = Network::new(Igp::BirdOspf, &KITE);
    network.start(|_, _| "");
    let files = Files::default();
    let risks = "link = [{ interface = 'l1', srlg = [7] }, { interface = 'l2', srlg = [7, 8] }]";
    let config = files.write("lfa.toml", risks);
    let router = Router::start(network.run_command(1, &["--config", &config]), files);
    wait_for_routes(&router, "l1>l4");
    assert_eq!(
        router.route("10.9.0.2")["primaries"][0]["backup"]["protects"],
        json!(["link", "srlg"])
    );
    router.wait_until_calm();
    assert_gives_the_live_plan(router.command("export").arg("--instance=o2"), &router, &[]);
    let reload = |text: &str| {
        router.files.write("lfa.toml", text);
        router.command("reload")
    };
    succeed(&mut reload(""));
    wait_for_routes(&router, "l1>l2");
    succeed(&mut reload("link = [{ interface = 'l2', exclude = true }, { interface = 'l9' }]"));
    wait_for_routes(&router, "l1>l4");
    router.wait_for_warning("l9", true);
    for (text, cause) in [
        (
            "[[link]]\ninterface = 'l1'\n[[link]]\ninterface = 'l1'",
            ["lfa.toml:4", "two [[link]] tables"],
        ),
        ("[[link]]\ninterface = 'l1'\nsrlgs = [7]", ["lfa.toml:3", "unknown field `srlgs`"]),
    ] {
        assert_has(&fail(&mut reload(text), 2), &cause);
    }
    wait_for_routes(&router, "l1>l4");
}

#[test]
fn they_also_choose_among_the_legs_of_a_route_that_no_igp_has() {
    let (rig, files) = (Rig::new(&[10, 10, 10]), Files::default());
    rig.router.sh(
        "ip route add 192.0.2.0/24 nexthop via 10.0.1.2 nexthop via 10.0.2.2 nexthop via 10.0.3.2",
    );
    let text = |links: &str| {
        format!("backup = [{{ gateway = '10.0.0.2', via = '10.0.1.2' }}]\nlink = [{links}]")
    };
    let config = files.write(
        "lfa.toml",
        text("{ interface = 'p1', srlg = [1] }, { interface = 'p2', srlg = [1] }"),
    );
    let mut command = rig.router.command(lfa_tests::lfa::binary());
    command.args(["run", "--config", &config]);
    let router = Router::start(command, files);
    router.wait_for_route(V4, "p1>p3 p2>p3 p3>p1");
    router.files.write("lfa.toml", text("{ interface = 'p1', exclude = true }"));
    succeed(&mut router.command("reload"));
    router.wait_for_route(V4, "p1>p2 p2>p3 p3>p2");
}

/// Fletcher's, of ISO 8473, for the two bytes at `at`.
fn set_checksum(bytes: &mut [u8], at: usize) {
    let (first, second) = bytes.iter().fold((0, 0), |(first, second), &byte| {
        ((first + i64::from(byte)) % 255, (second + first + i64::from(byte)) % 255)
    });
    let x = (((bytes.len() - at - 1) as i64) * first - second - 1).rem_euclid(255) + 1;
    (bytes[at], bytes[at + 1]) = (x as u8, ((-first - x - 1).rem_euclid(255) + 1) as u8);
}

/// A further fragment of a router's level-2 LSP.
fn fragment(router: u8, sequence: u8, tlvs: &[u8]) -> Vec<u8> {
    let length = 27 + tlvs.len() as u8;
    let mut pdu = [
        &[
            0x83, 27, 1, 0, 20, 1, 0, 0, 0, length, 4, 0, 0, 0, 0, 0, 0, router, 0, 1, 0, 0, 0,
            sequence, 0, 0, 3,
        ],
        tlvs,
    ]
    .concat();
    set_checksum(&mut pdu[12..], 12);
    [&[9, 0, 0x2b, 0, 0, 5, 2, 0, 0, 0, 0, 9, 0, length + 3, 0xfe, 0xfe, 3], &pdu[..]].concat()
}

/// FRR sends neither, so the test speaks for router 3.
#[test]
fn isis_s_shared_risks_and_link_attributes_are_read_from_the_wire() {
    let mut network = Network::new(Igp::Isis, &KITE);
    network.start_each(|_, config| {
        config.replace(
            "isis hello-interval 1\n",
            "isis hello-interval 1\nisis hello-multiplier 100\n",
        )
    });
    let files = Files::default();
    let config = files.write("lfa.toml", "link = [{ interface = 'l1', srlg = [7] }]");
    let router = Router::start(network.run_command(1, &["--config", &config]), files);
    wait_for_routes(&router, "l1>l2");
    router.wait_until_calm();
    network.signal(3, "isisd", Signal::STOP);
    let wire = Wire::open(network.router(3), "l2", false);
    let risk =
        fragment(3, 1, &[138, 20, 0, 0, 0, 0, 0, 2, 0, 1, 10, 1, 3, 3, 10, 1, 3, 2, 0, 0, 0, 7]);
    let fields = ["isis.lsp.checksum.status", "isis.lsp.srlg.system_id", "isis.lsp.srlg.value"];
    assert_eq!(decode(std::slice::from_ref(&risk), "isis", &fields), ["1 0000.0000.0002 7"]);
    let attribute = |flags: u8| [22, 15, 0, 0, 0, 0, 0, 1, 0, 0, 0, 10, 4, 19, 2, 0, flags];
    for (frame, legs) in [
        (risk, "l1>l4"),
        (fragment(3, 2, &attribute(1)), "l1>l2"),
        (fragment(3, 3, &attribute(2)), "l1>l4"),
    ] {
        wire.send(&frame);
        wait_for_routes(&router, legs);
    }
    assert_gives_the_live_plan(&mut router.command("export"), &router, &[]);
}

#[test]
fn ospf_s_shared_risks_are_read_from_the_wire() {
    let mut network = Network::new(Igp::FrrOspf, &KITE);
    network.start_each(|_, config| {
        config
            .replace("dead-interval 4", "dead-interval 100")
            .replace("ospf router-id", "capability opaque\nospf router-id")
    });
    let files = Files::default();
    let config = files.write("lfa.toml", "link = [{ interface = 'l1', srlg = [7] }]");
    let router = Router::start(network.run_command(1, &["--config", &config]), files);
    router.wait_for_route("10.9.0.2", "l1>l2");
    router.wait_until_calm();
    network.signal(3, "ospfd", Signal::STOP);
    let mut lsa = vec![0, 1, 0x42, 10, 1, 0, 0, 9, 10, 9, 0, 3, 0x80, 0, 0, 1, 0, 0, 0, 48];
    lsa.extend([
        0, 2, 0, 24, 0, 1, 0, 1, 1, 0, 0, 0, 0, 2, 0, 4, 10, 9, 0, 2, 0, 16, 0, 4, 0, 0, 0, 7,
    ]);
    set_checksum(&mut lsa[2..], 14);
    let mut update = [&[2, 4, 0, 76, 10, 9, 0, 3][..], &[0; 19], &[1], &lsa].concat();
    let sum = etherparse::checksum::Sum16BitWords::new().add_slice(&update).ones_complement();
    update[12..14].copy_from_slice(&sum.to_ne_bytes());
    let builder = etherparse::PacketBuilder::ethernet2([2, 0, 0, 0, 0, 9], [1, 0, 0x5e, 0, 0, 5]);
    let mut frame = Vec::new();
    builder.ipv4([10, 1, 2, 3], [224, 0, 0, 5], 1).write(&mut frame, 89.into(), &update).unwrap();
    assert_eq!(
        decode(std::slice::from_ref(&frame), "ospf", &["ospf.mpls.shared_risk_link_group"]),
        ["7"]
    );
    Wire::open(network.router(3), "l2", false).send(&frame);
    router.wait_for_route("10.9.0.2", "l1>l4");
}
