//! `lfa status` as text.

use itertools::Itertools;

use super::{multicast, output::table};
use crate::{
    daemon::status::{
        AdjacencyStatus, DetectorStatus, KernelRepairStatus, PortStatus, Prefixes, Status,
    },
    detect::bfd::BfdStatus,
    source::bgp::BgpStatus,
};

/// The most failovers in the text.
const SHOWN: usize = 5;

fn state(adjacency: &AdjacencyStatus) -> String {
    match (adjacency.up, adjacency.restores_in_ms) {
        (false, _) if adjacency.drained && adjacency.reason.is_none() => "drained".to_owned(),
        (true, _) if adjacency.resolved => "up".to_owned(),
        (true, _) => "up, unresolved".to_owned(),
        (false, Some(wait)) => format!("back in {:.1} s", wait as f64 / 1000.0),
        (false, None) => {
            adjacency.reason.iter().fold("down".to_owned(), |down, why| format!("{down}: {why}"))
        }
    }
}

fn session(session: &BfdStatus) -> String {
    let state: String =
        session.detection_us.map_or(if session.up { "up" } else { "down" }.to_owned(), |time| {
            format!("up, {} ms", time as f64 / 1e3)
        });
    format!("{}'s {state}", session.owner)
}

fn detector(status: &DetectorStatus) -> String {
    let way: String = match (&status.reader, status.period_us) {
        (Some(reader), _) => format!("each packet reads its port's carrier, by {reader}"),
        (None, Some(period)) => format!("polls every {period} µs while traffic flows"),
        (None, None) => status.kind.clone(),
    };
    (status.reason.iter())
        .fold(way, |way, why| format!("{way}, since packets cannot read carrier: {why}"))
}

fn kernel_repair(status: &KernelRepairStatus) -> String {
    let forwarded: String = match (&status.hindrance, &status.reason) {
        (Some(why), _) => format!("not all repaired, since {why}"),
        (None, Some(why)) => format!("repaired by prefix only, since {why}"),
        (None, None) if status.ports.is_empty() => "no port is covered yet".to_owned(),
        (None, None) => format!("repaired from the first packet on {}", status.ports.join(", ")),
    };
    let own: &str = if status.covers_own_traffic {
        "repaired to every protected prefix"
    } else {
        "repaired to some prefixes only"
    };
    // An older router tells nothing of it.
    if status.mark_mask == 0 {
        String::new()
    } else {
        format!("\nKernel's path: {forwarded}\nOwn traffic: {own}")
    }
}

fn bgp(status: &BgpStatus) -> String {
    let BgpStatus { address, state, prefixes, paths, next_hops, .. } = status;
    let notes: [(bool, &str); 2] = [
        (status.stale && *paths > 0, ", stale"),
        (!status.knows_announcements, "; no control socket tells what the daemon announces"),
    ];
    let notes: String =
        notes.into_iter().filter(|(holds, _)| *holds).map(|(_, note)| note).collect();
    format!(
        "\nBGP: {address} {state}, {paths} paths for {prefixes} prefixes by {next_hops} next hops{notes}"
    )
}

fn list(title: &str, items: &[String]) -> Option<String> {
    (!items.is_empty()).then(|| format!("{title}:\n  {}", items.join("\n  ")))
}

/// The trees that are protected, repaired and open.
fn trees(status: &Status) -> [usize; 3] {
    let all = || status.multicast.iter().flat_map(|multicast| &multicast.trees);
    ["protected", "repaired", "open"]
        .map(|state| all().filter(|tree| tree.state() == state).count())
}

/// The answer to "am I protected now?", for all VRFs together.
fn answer(status: &Status) -> &'static str {
    let routers = || status.vrfs.values().chain([status]);
    let [safe, switched, bare]: [usize; 3] = trees(status);
    let count = |of: fn(&Prefixes) -> usize| routers().map(|it| of(&it.prefixes)).sum::<usize>();
    let counts = (
        count(|it| it.protected) + safe,
        count(|it| it.repaired) + switched,
        count(|it| it.open) + bare,
    );
    match counts {
        _ if !status.ready => "Not ready",
        (_, 1.., _) => "On backups",
        (0, ..) => "Not protected",
        (_, _, 0) if routers().all(|it| it.kernel_path.is_empty() && it.uncovered.is_empty()) => {
            "Protected"
        }
        (_, _, 0) if routers().all(|it| it.kernel_repairs || it.uncovered.is_empty()) => {
            "Protected, but the kernel forwards some traffic"
        }
        _ => "Partly protected",
    }
}

fn summary(status: &Status) -> String {
    let Prefixes { total, protected, repaired, open } = status.prefixes;
    let (answer, [safe, switched, bare]): (&str, [usize; 3]) = (answer(status), trees(status));
    let trees: String = status
        .multicast
        .iter()
        .map(|_| format!("; {safe} of {} trees protected", safe + switched + bare))
        .collect();
    let (root, nodes): (&str, usize) = (&status.root, status.node_protected);
    let kinds: String = match protected {
        0 => String::new(),
        _ => format!(
            "\nOf those protected, {nodes} survive the loss of the next router, and {} only that of the link.",
            protected.saturating_sub(nodes)
        ),
    };
    format!(
        "{answer}. {root}: {protected} of {total} prefixes protected, {repaired} on a backup, {open} open{trees}{kinds}"
    )
}

pub fn render(status: &Status) -> String {
    let failovers: Vec<String> = status
        .failovers
        .0
        .iter()
        .take(SHOWN)
        .map(|failover| format!("{}  {}  {}", failover.time, failover.link, failover.cause))
        .collect();
    let adjacencies = status.adjacencies.iter().map(|adjacency| {
        [
            adjacency.link.clone(),
            adjacency.neighbor.clone(),
            adjacency.interface.clone().unwrap_or("-".to_owned()),
            state(adjacency),
            adjacency.failures.to_string(),
            adjacency.bfd.iter().map(session).join(", "),
        ]
    });
    let mut ports = status.ports.iter().map(|PortStatus { interface, mode, redirect_errors }| {
        let mode: String = mode.map_or("not attached".to_owned(), |mode| mode.to_string());
        match redirect_errors {
            Some(lost @ 1..) => format!("{interface} {mode} ({lost} lost after a redirect)"),
            _ => format!("{interface} {mode}"),
        }
    });
    let detector: String = detector(&status.detector);
    let packets: Vec<String> = (status.packets.iter().filter(|(_, count)| **count > 0))
        .map(|(name, count)| format!("{name} {count}"))
        .collect();
    let igp = status.igp.as_ref().map(|igp| {
        let instances = igp
            .instances
            .iter()
            .map(|instance| format!("{} with {} routers", instance.name, instance.routers));
        let notes = (igp.stale.then(|| "stale".to_owned()).into_iter())
            .chain(
                igp.delaying
                    .iter()
                    .map(|link| format!("{} prefixes wait after {link} failed", igp.held)),
            )
            .chain(igp.raised.iter().map(|link| format!("{link} is at maximum metric")));
        format!("\nIGP: {}, {}", igp.daemon, instances.chain(notes).join(", "))
    });
    let open: Vec<String> = status
        .open_reasons
        .iter()
        .sorted_by_key(|(_, count)| std::cmp::Reverse(**count))
        .map(|(why, count)| format!("{count}: {why}"))
        .collect();
    let parts: [Option<String>; 11] = [
        Some(summary(status)),
        Some(table(["LINK", "NEIGHBOR", "INTERFACE", "STATE", "FAILURES", "BFD"], adjacencies)),
        Some(format!(
            "XDP: {}{}\nDetector: {detector}{}{}",
            ports.join(", "),
            kernel_repair(&status.kernel_repair),
            igp.unwrap_or_default(),
            status.bgp.as_ref().map(bgp).unwrap_or_default()
        )),
        status.multicast.as_ref().map(multicast::render_status),
        list("Open prefixes", &open),
        list("Ports that forward without lfa", &status.uncovered),
        list("Ports that the kernel forwards for while a capture is open", &status.captures),
        list("Recent failovers", &failovers),
        list("Packets", &packets),
        list("Left to the kernel", &status.kernel_path),
        list("Warnings", &status.warnings),
    ];
    let vrfs = status.vrfs.iter().map(|(name, own)| format!("VRF {name}: {}", render(own)));
    parts.into_iter().flatten().chain(vrfs).join("\n\n")
}
