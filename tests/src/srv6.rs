//! A network of FRR 10 with SRv6 in IS-IS. Router `n` has the locator fc00:0:n::/48.

use crate::{
    network::{Igp, Link, Network},
    services::Release,
};

/// It has as many routers as links. `locator` has further lines for each locator.
pub fn network(links: &[Link], locator: &str) -> Network {
    let mut network: Network = Network::new(Igp::Isis, links);
    network.services.release = Release::Trixie;
    for router in 1..=links.len() {
        network.router(router).sh("ip link add sr0 up type veth peer name sr1; ip link set sr1 up");
    }
    network.start(|router, daemon| match daemon {
        "zebra" => format!(
            "segment-routing\nsrv6\nlocators\nlocator main
             prefix fc00:0:{router}::/48 block-len 32 node-len 16 func-bits 16\n{locator}\n"
        ),
        _ => "segment-routing srv6\nlocator main\ninterface sr0\nexit\nexit".to_owned(),
    });
    network
}

/// Whether a router takes tunnels at its own addresses.
pub fn set_decapsulation(network: &Network, router: usize, on: bool) {
    let value: u8 = on.into();
    network.router(router).sh(&format!(
        "for it in /proc/sys/net/ipv6/conf/*/seg6_enabled; do echo {value} > $it; done"
    ));
}
