//! The edge router's configuration. It takes everything from its transits and gives them nothing.

use itertools::Itertools;

use super::{ADDRESS, feed::Transit};
use crate::{
    igp::{Kind, session_lines},
    lab::daemons::BIRD_SCAN,
    source::bgp::Ends,
};

const ASN: &str = "64500";
const FAMILIES: [&str; 2] = ["ipv4", "ipv6"];

pub fn edge(kind: Kind, transits: &[Transit], ends: Ends) -> String {
    let sessions = transits.iter().flat_map(|transit| {
        transit
            .addresses
            .iter()
            .zip(FAMILIES)
            .map(|(address, family)| (transit.asn, address, family))
    });
    let own: String = session_lines(kind, ends.daemon, ends.source, ASN);
    if kind == Kind::Bird {
        let kernel = FAMILIES.map(|family| {
            format!("protocol kernel {{ {BIRD_SCAN} {family} {{ export all; }}; }}\n")
        });
        let sessions = sessions.map(|(asn, address, family)| {
            format!(
                "protocol bgp {{ local as {ASN}; neighbor {address} as {asn}; connect delay time 1; connect retry time 1; error wait time 1, 1; {family} {{ import all; export none; }}; }}\n"
            )
        });
        let all: String = kernel.into_iter().chain(sessions).collect();
        return format!(
            "router id {ADDRESS};\nlog stderr all;\nprotocol device {{}}\n{all}{own}\n"
        );
    }
    let sessions: String = sessions
        .map(|(asn, address, family)| {
            format!(
                " neighbor {address} remote-as {asn}\n neighbor {address} timers connect 1\n address-family {family} unicast\n  neighbor {address} activate\n  neighbor {address} route-map all in\n exit-address-family"
            )
        })
        .join("\n");
    format!(
        "route-map all permit 1\nexit\nrouter bgp {ASN}\n bgp router-id {ADDRESS}\n no bgp default ipv4-unicast\n{sessions}\nexit\n{own}\n"
    )
}
