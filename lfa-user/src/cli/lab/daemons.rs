//! The lab's options for routing daemons.

use std::time::Duration;

use anyhow::Result;
use clap::Args;

use crate::{
    cli::{choices, values::parse_wait},
    error::bad_input,
    igp::Kind,
    lab::IgpOptions,
    topology::{Areas, Igp, Link, LinkId, Metric, Topology},
};

#[derive(Args)]
#[command(next_help_heading = "Routing daemons")]
pub struct Daemons {
    /// Run this daemon on every router, and measure with and without lfa
    #[arg(long, value_enum, value_name = "DAEMON", conflicts_with = "compare_kernel")]
    igp: Option<Kind>,
    /// With --ipv6, OSPF is version 3 [default: the topology's; ospf with BIRD]
    #[arg(long, value_parser = choices::igp(), requires = "igp")]
    protocol: Option<Igp>,
    /// Have this router install its new routes late
    #[arg(long, value_name = "ROUTER", requires = "igp")]
    slow: Option<String>,
    /// By this much
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = parse_wait)]
    slow_by: Duration,
    /// Give a link another metric in place of any failure
    #[arg(long, value_name = "LINK=METRIC", requires = "igp", conflicts_with_all = ["cut", "fail_router", "srlg"])]
    set_metric: Option<String>,
    /// As for `lfa run`
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse_wait)]
    microloop_delay: Duration,
    /// As for `lfa run`
    #[arg(long, value_name = "TIME", value_parser = parse_wait, requires = "igp")]
    link_up_delay: Option<Duration>,
}

impl Daemons {
    /// Also gives the topology the protocol that is to run.
    pub fn options(&self, topology: &mut Topology) -> Result<Option<IgpOptions>> {
        let Some(kind) = self.igp else { return Ok(None) };
        let protocol: Igp =
            self.protocol.unwrap_or(if kind == Kind::Bird { Igp::Ospf } else { topology.igp });
        let fits = |link: &Link| {
            link.areas == Areas::default()
                && link.ends.iter().all(|end| end.metric < protocol.max_metric())
        };
        if kind == Kind::Bird && (protocol == Igp::Isis || self.link_up_delay.is_some()) {
            return Err(bad_input!(
                "BIRD has no IS-IS, and cannot take --link-up-delay; use --igp frr"
            ));
        } else if let Some(link) =
            topology.links.iter().find(|link| protocol != topology.igp && !fits(link))
        {
            return Err(bad_input!(
                "link `{}` has an area, level or metric that {protocol} cannot take",
                link.name
            ));
        }
        topology.igp = protocol;
        let new_metric = |text: &String| -> Result<(LinkId, Metric)> {
            let parts = text
                .rsplit_once('=')
                .and_then(|(link, metric)| Some((link, Metric(metric.parse().ok()?))));
            let (link, metric) = (parts
                .filter(|(_, metric)| (Metric(1)..protocol.max_metric()).contains(metric)))
            .ok_or_else(|| bad_input!("--set-metric takes a link and a metric, as in A-B=50"))?;
            Ok((topology.find_link(link)?, metric))
        };
        Ok(Some(IgpOptions {
            kind,
            slow: self
                .slow
                .as_ref()
                .map(|name| topology.find_router(name))
                .transpose()?
                .map(|router| (router, self.slow_by)),
            new_metric: self.set_metric.as_ref().map(new_metric).transpose()?,
            microloop_delay: self.microloop_delay,
            link_up_delay: self.link_up_delay,
        }))
    }
}
