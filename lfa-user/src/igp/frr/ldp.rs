//! ldpd's label bindings.

use std::net::IpAddr;

use anyhow::{Context, Result};
use ipnet::IpNet;
use serde::Deserialize;

use super::json;
use crate::{
    igp::{database::Binding, session::Ask},
    net,
    topology::sids::{EXPLICIT_NULL, IMPLICIT_NULL, LABELS},
};

#[derive(Deserialize)]
struct Answer {
    #[serde(default)]
    bindings: Vec<Row>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    prefix: String,
    neighbor_id: IpAddr,
    local_label: String,
    remote_label: String,
}

pub fn read(vty: &mut dyn Ask) -> Result<Vec<Binding>> {
    let Answer { bindings: rows } = json(vty, "show mpls ldp binding json")?;
    let mut bindings: Vec<Binding> = Vec::new();
    for Row { prefix, neighbor_id, local_label, remote_label } in rows {
        let network: IpNet = net::parse_prefix(&prefix).map_err(anyhow::Error::msg)?;
        for (router, text) in [(None, local_label), (Some(neighbor_id), remote_label)] {
            let label: u32 = match text.as_str() {
                "-" => continue,
                "imp-null" => IMPLICIT_NULL,
                "exp-null" => EXPLICIT_NULL[net::family(network.addr()) as usize],
                number => number
                    .parse()
                    .ok()
                    .filter(|label| LABELS.contains(label))
                    .with_context(|| format!("ldpd's label `{number}` is not understood"))?,
            };
            bindings.push(Binding { router, network, label });
        }
    }
    Ok(bindings)
}
