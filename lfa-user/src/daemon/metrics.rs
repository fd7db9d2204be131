//! The status as Prometheus metrics, over just enough HTTP for a scraper.

use std::{net::SocketAddr, rc::Rc, time::Duration};

use anyhow::{Context, Result};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, MetricEncoder, text::encode},
    metrics::MetricType,
    registry::Registry,
};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{
    event::Events,
    status::{Prefixes, Status},
    vrfs::Vrfs,
};

const PATIENCE: Duration = Duration::from_secs(5);
const MAX_CLIENTS: usize = 16;
const MAX_REQUEST: u64 = 8192;

type Sample = (Vec<(&'static str, String)>, f64);

/// A name, its help, and its samples. A counter's name ends in `_total`.
#[derive(Debug)]
struct Families(Vec<(&'static str, &'static str, Vec<Sample>)>);

impl Collector for Families {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> std::fmt::Result {
        for (name, help, samples) in &self.0 {
            let counter: Option<&str> = name.strip_suffix("_total");
            let kind: MetricType =
                if counter.is_some() { MetricType::Counter } else { MetricType::Gauge };
            let mut family: MetricEncoder<'_> =
                encoder.encode_descriptor(counter.unwrap_or(name), help, None, kind)?;
            for (labels, value) in samples {
                let mut sample: MetricEncoder<'_> = family.encode_family(labels)?;
                match counter {
                    Some(_) => sample
                        .encode_counter::<Vec<(&str, String)>, u64, u64>(&(*value as u64), None)?,
                    None => sample.encode_gauge(value)?,
                }
            }
        }
        Ok(())
    }
}

/// The encoder leaves that to its caller.
fn escaped(text: &str) -> String {
    text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}

fn by<K: AsRef<str>>(
    label: &'static str,
    values: impl IntoIterator<Item = (K, u64)>,
) -> Vec<Sample> {
    values
        .into_iter()
        .map(|(key, value)| (vec![(label, escaped(key.as_ref()))], value as f64))
        .collect()
}

fn families(status: &Status) -> Families {
    let one = |value: f64| -> Vec<Sample> { vec![(Vec::new(), value)] };
    let flag = |holds: bool| one(u8::from(holds).into());
    let packets = lfa_common::verdict::Verdict::ALL.iter().map(|verdict| {
        let labels =
            vec![("verdict", verdict.action().to_owned()), ("reason", verdict.name().to_owned())];
        (labels, status.packets[verdict.name()] as f64)
    });
    let adjacencies = |value: fn(&super::status::AdjacencyStatus) -> u64| -> Vec<Sample> {
        let all = status.adjacencies.iter();
        all.map(|one| {
            (
                vec![("link", escaped(&one.link)), ("neighbor", escaped(&one.neighbor))],
                value(one) as f64,
            )
        })
        .collect()
    };
    let routes = |&Prefixes { protected, repaired, open, .. }: &Prefixes| {
        let all = [("protected", protected), ("repaired", repaired), ("open", open)];
        by("state", all.map(|(state, count)| (state, count as u64)))
    };
    let routers = || status.vrfs.values().chain([status]);
    let lost = routers()
        .flat_map(|router| &router.ports)
        .filter_map(|port| Some((&port.interface, port.redirect_errors?)));
    let mut all = vec![
        (
            "ready",
            "Whether the tables are loaded and the neighbours were resolved",
            flag(status.ready),
        ),
        ("packets_total", "Packets that XDP has seen", packets.collect()),
        ("adjacency_up", "Whether an adjacency carries traffic", adjacencies(|one| one.up.into())),
        ("failovers_total", "Failures of an adjacency's link", adjacencies(|one| one.failures)),
        ("routes", "Prefixes, by what a failure would do to them", routes(&status.prefixes)),
        (
            "node_protected_routes",
            "Protected prefixes whose backups avoid the next router too",
            one(status.node_protected as f64),
        ),
        (
            "redirect_errors_total",
            "Frames that a port has lost after XDP redirected them to it",
            by("interface", lost),
        ),
        (
            "uncovered_ports",
            "Interfaces that forward without lfa",
            one(status.uncovered.len() as f64),
        ),
        ("planning_seconds", "How long the latest plan took", one(status.planning_us as f64 / 1e6)),
        (
            "warnings",
            "The warnings in lfa status",
            one(routers().map(|router| router.warnings.len()).sum::<usize>() as f64),
        ),
        (
            "kernel_path_reasons",
            "The reasons for which traffic is left to the kernel",
            one(status.kernel_path.len() as f64),
        ),
        (
            "table_slots",
            "Slots in use",
            by("table", status.tables.iter().map(|(name, used)| (name, *used))),
        ),
    ];
    if !status.vrfs.is_empty() {
        let of_vrf = |(name, own): (&String, &Status)| {
            let mut samples: Vec<Sample> = routes(&own.prefixes);
            samples.iter_mut().for_each(|(labels, _)| labels.push(("vrf", escaped(name))));
            samples
        };
        let samples: Vec<Sample> = status.vrfs.iter().flat_map(of_vrf).collect();
        all.push(("vrf_routes", "The same as routes, in each other VRF", samples));
    }
    all.extend(status.igp.iter().map(|igp| {
        ("igp_stale", "Whether the daemon's database could not be read", flag(igp.stale))
    }));
    if let Some(bgp) = &status.bgp {
        all.push(("bgp_stale", "Whether the BGP session is down or loading", flag(bgp.stale)));
        all.push((
            "bgp_paths",
            "The paths that the BGP session has brought",
            one(bgp.paths as f64),
        ));
    }
    if let Some(multicast) = &status.multicast {
        let count = |state: &str| {
            multicast.trees.iter().filter(|tree| tree.state() == state).count() as u64
        };
        let dropped = multicast.dropped.iter().map(|(fault, count)| (fault.name(), *count));
        all.push((
            "multicast_trees",
            "Trees, by what a failure would do to them",
            by(
                "state",
                ["protected", "repaired", "open", "transit"].map(|state| (state, count(state))),
            ),
        ));
        all.push((
            "multicast_unserved_joins",
            "What receivers and neighbours ask for and cannot get",
            one(multicast.unserved.len() as f64),
        ));
        all.push((
            "multicast_dropped_messages_total",
            "PIM, IGMP and MLD messages that were dropped",
            by("reason", dropped),
        ));
    }
    Families(all)
}

fn render(status: &Status) -> Result<String> {
    let (mut registry, mut text): (Registry, String) =
        (Registry::with_prefix("lfa"), String::new());
    registry.register_collector(Box::new(families(status)));
    encode(&mut text, &registry)?;
    Ok(text)
}

async fn answer(events: Events, vrfs: Rc<Vrfs>, mut stream: TcpStream) -> Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST)).lines();
    let request: String = lines.next_line().await?.unwrap_or_default();
    while !lines.next_line().await?.context("the request does not end")?.is_empty() {}
    let (code, kind, body): (&str, &str, String) =
        match request.split([' ', '?']).collect::<Vec<&str>>()[..] {
            ["GET", "/metrics", ..] => (
                "200 OK",
                "application/openmetrics-text; version=1.0.0",
                render(&vrfs.status(&events).await?)?,
            ),
            _ => ("404 Not Found", "text/plain", "The metrics are at /metrics.\n".to_owned()),
        };
    let head: String = format!(
        "Content-Type: {kind}; charset=utf-8\r\nContent-Length: {}\r\nConnection: close",
        body.len()
    );
    Ok(stream.write_all(format!("HTTP/1.1 {code}\r\n{head}\r\n\r\n{body}").as_bytes()).await?)
}

pub async fn listen(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address)
        .await
        .with_context(|| format!("--metrics: cannot listen on {address}"))
}

/// A client that fails is no concern of the router's, and too many wait their turn.
pub async fn serve(events: Events, vrfs: Rc<Vrfs>, listener: TcpListener) -> Result<()> {
    let mut clients = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = clients.join_next() => {}
            accepted = listener.accept(), if clients.len() < MAX_CLIENTS => match accepted {
                Ok((stream, _)) => drop(clients.spawn_local(timeout(PATIENCE, answer(events.clone(), vrfs.clone(), stream)))),
                Err(_) => sleep(Duration::from_millis(100)).await,
            },
        }
    }
}
