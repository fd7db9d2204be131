//! The planner's enums as values on the command line. `lfa-plan` knows nothing of clap, so each
//! has a twin here that carries its names and its help.

use clap::{
    ValueEnum,
    builder::{EnumValueParser, TypedValueParser},
};

use crate::{
    plan::Method,
    topology::{Edges, FileFormat, Igp, TieBreaker, sids::Encapsulation},
};

/// A function that returns the parser for an enum's listed variants.
macro_rules! parser {
    ($name:ident -> $target:ident { $($(#[$attribute:meta])* $variant:ident,)* }) => {
        pub fn $name() -> impl TypedValueParser<Value = $target> {
            #[derive(Clone, Copy, ValueEnum)]
            enum Twin {
                $($(#[$attribute])* $variant,)*
            }
            EnumValueParser::<Twin>::new().map(|twin| match twin {
                $(Twin::$variant => $target::$variant,)*
            })
        }
    };
}

parser!(method -> Method {
    /// A neighbour whose own path avoids the failure; needs nothing from other routers
    Lfa,
    /// Where there is none, a tunnel to a router whose path does
    RemoteLfa,
    /// The path that the network will converge to, as a list of segments
    TiLfa,
});

parser!(encapsulation -> Encapsulation {
    /// Segment routing with labels
    Mpls,
    /// Segment routing with IPv6 addresses
    Srv6,
    /// LDP's labels, which cannot carry TI-LFA
    Ldp,
});

parser!(igp -> Igp {
    Isis,
    Ospf,
});

parser!(tie_breaker -> TieBreaker {
    /// It stays off the primary's LAN
    LanDisjoint,
    /// It avoids the next-hop router
    Node,
    /// It avoids more of the primary's shared-risk groups
    Srlg,
    /// Its neighbour is closer to the destination than the root is
    Downstream,
    /// It is one of the other equal-cost primaries
    Primary,
    /// It is not
    NonPrimary,
    /// Its path is the cheaper
    #[value(alias = "lowest-metric")]
    Metric,
});

parser!(file_format -> FileFormat {
    /// lfa's own
    Toml,
    /// REPETITA
    Graph,
    Gml,
    #[value(alias = "xml")]
    Graphml,
    /// NetworkX's node-link data
    Json,
    /// An edge list
    #[value(alias = "tsv")]
    Csv,
    /// An edge list whose columns are parted by white space
    Edgelist,
    /// Its weights.intra
    Rocketfuel,
    /// Graphviz's
    #[value(alias = "gv")]
    Dot,
    /// Native or XML
    Sndlib,
    #[value(alias = "clab")]
    Containerlab,
});

parser!(edges -> Edges {
    /// A link, both ways
    Links,
    /// One direction of a link
    Directions,
});
