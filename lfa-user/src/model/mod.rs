//! The plain data that sources, the RIB and the FIB exchange.

mod bgp;
mod configured;
mod exit;
mod instance;
mod link;
mod next_hop;
mod prefix_map;
mod route;
mod rpf;

pub use self::{
    bgp::{BgpPath, BgpPaths, BgpPeers, BgpRoutes},
    configured::{Configured, LinkPolicies, LinkPolicy},
    exit::{Approach, ExitWay, PlannedExit},
    instance::{Alternate, Choice, Instance, PlannedRoute, Protocol, Trial},
    link::{Adjacency, Link, LinkName, Needs, Role, Site},
    next_hop::{Backup, Gateway, Leg, NextHop, Repair},
    prefix_map::PrefixMap,
    route::{
        Destination, Forwarding, GroupId, ListId, Member, Origin, Port, Precedence, Route, Target,
        Update,
    },
    rpf::RpfPlan,
};
