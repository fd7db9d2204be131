//! One network in the formats of graph tools: a triangle of S, A and B, whose links cost 5, 7 and 9.

pub const DOT: &str = r#"/* A triangle */ strict graph "net" {
  rankdir = LR; node [shape=box]; edge [weight=9]
  S [pos="1,2!"]; a [label=<<b>A</b>>]
  subgraph cluster_0 { label="core"; edge [weight=7]; a -- B } // one link
  S:e -- a [weight=5, color=red]
  { B } -- "" + "S"; B -- S
}
"#;

pub const EDGE_LIST: &str = "# source target cost\nS A 5\nA\tB   7 # the long one\n\nB S 9\n";

pub const NETWORKX_LIST: &str =
    "S A {'weight': 5, 'kind': 'a, b'}\nA B {'weight': 7.0}\nB S {'weight': 9}\n";

pub const ROCKETFUEL: &str = "S A 0.05\nA S 0.05\nA B 0.07\nB A 0.07\nB S 0.09\nS B 0.09\n";

pub const SNDLIB: &str = "?SNDlib native format; type: network; version: 1.0
# network triangle
META (
  granularity = 5min
)
NODES (
  S ( 1.00 2.00 )
  A
  B ( )
)
LINKS (
  L1 ( S A ) 0.00 0.00 5.00 0.00 ( 40.00 1.00 )
  L2 ( A B ) 0.00 0.00 7.00 0.00 ( )
  L3 ( B S ) 0.00 0.00 9.00 0.00 ( )
)
DEMANDS (
  D1 ( S B ) 1 42.00 UNLIMITED
)
";

pub const SNDLIB_XML: &str = r#"<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0"><networkStructure>
<nodes coordinatesType="pixel"><node id="S"><coordinates><x>1</x><y>2</y></coordinates></node>
<node id="A"/><node id="B"/></nodes>
<links><link id="L1"><source>S</source><target>A</target><routingCost>5.0</routingCost>
<additionalModules><addModule><capacity>40.0</capacity><cost>1.0</cost></addModule></additionalModules></link>
<link id="L2"><source>A</source><target>B</target><routingCost>7.0</routingCost></link>
<link id="L3"><source>B</source><target>S</target><routingCost>9.0</routingCost></link></links>
</networkStructure><demands><demand id="D1"><source>S</source><target>B</target></demand></demands></network>
"#;

pub const CONTAINERLAB: &str = r#"name: triangle
topology:
  defaults: &router
    kind: linux
  nodes:
    S:
      <<: *router
      labels: { graph-posX: 1, graph-posY: -2 }
    A:
    B: {}
  links:
    - endpoints: ["S:eth1", "A:eth1"]
      labels: { metric: 5 }
    - type: veth
      endpoints:
        - { node: A, interface: eth2 }
        - { node: B, interface: eth1 }
      vars: { metric: "7" }
    - { endpoints: [B:eth2, S:eth2], vars: { metric: 9 } }
    - endpoints: ["S:eth3", "host:up"]
"#;

/// With the costs as its edges' labels, and a box round two routers.
pub const YED: &str = r#"<graphml xmlns:y="http://www.yworks.com/xml/graphml">
<key id="d1" for="node" yfiles.type="nodegraphics"/><key id="d2" for="edge" yfiles.type="edgegraphics"/>
<graph edgedefault="directed"><node id="n0" yfiles.foldertype="group">
<data key="d1"><y:GroupNode><y:Geometry x="0" y="0"/><y:NodeLabel>Core</y:NodeLabel></y:GroupNode></data><graph>
<node id="n1"><data key="d1"><y:ShapeNode><y:Geometry x="1" y="-2"/><y:NodeLabel>S</y:NodeLabel></y:ShapeNode></data></node>
<node id="n2"><data key="d1"><y:ShapeNode><y:NodeLabel>A</y:NodeLabel></y:ShapeNode></data></node></graph></node>
<node id="n3"><data key="d1"><y:ShapeNode><y:NodeLabel>B</y:NodeLabel></y:ShapeNode></data></node>
<edge source="n1" target="n2"><data key="d2"><y:PolyLineEdge><y:EdgeLabel>5<y:LabelModel/></y:EdgeLabel></y:PolyLineEdge></data></edge>
<edge source="n2" target="n3"><data key="d2"><y:PolyLineEdge><y:EdgeLabel>7</y:EdgeLabel></y:PolyLineEdge></data></edge>
<edge source="n3" target="n1"><data key="d2"><y:PolyLineEdge><y:EdgeLabel>9</y:EdgeLabel></y:PolyLineEdge></data></edge>
</graph></graphml>
"#;

/// Each with a name for its file.
pub const ALL: [(&str, &str); 8] = [
    ("a.dot", DOT),
    ("a.edges", EDGE_LIST),
    ("a.edgelist", NETWORKX_LIST),
    ("weights.intra", ROCKETFUEL),
    ("a.txt", SNDLIB),
    ("a.xml", SNDLIB_XML),
    ("a.clab.yml", CONTAINERLAB),
    ("yed.graphml", YED),
];

pub const IP_ROUTE: &str = "default via 10.0.1.2 dev eth0 proto bgp metric 20
10.0.1.0/24 dev eth0 proto kernel scope link src 10.0.1.1
blackhole 10.66.0.0/16
192.0.2.0/24 nhid 7 via 10.0.1.2 dev eth0 proto isis metric 20
198.51.100.0/24 proto bgp metric 20
\tnexthop via 10.0.1.2 dev eth0 weight 1
\tnexthop via 10.0.2.2 dev eth1 weight 1
203.0.113.7 via 10.0.2.2 dev eth1
203.0.113.128/25 via 10.0.2.2 dev eth1 table 7
default via fe80::1 dev eth0 metric 1024 pref medium
";

pub const BGPDUMP: &str =
    "TABLE_DUMP2|1700000000|B|10.0.1.2|64500|198.51.100.0/24|64500 64501|IGP|10.0.1.2|0|0||NAG||
TABLE_DUMP2|1700000000|B|10.0.2.2|64502|198.51.100.0/24|64502 64501|IGP|10.0.2.2|0|0||NAG||
TABLE_DUMP2_AP|1700000000|B|10.0.2.2|64502|203.0.113.0/24|4|64502|IGP|10.0.2.2|0|0||NAG||
TABLE_DUMP2|1700000000|B|2001:db8::2|64500|2001:db8:1::/48|64500|IGP|2001:db8::2|0|0||NAG||
BGP4MP|1700000001|W|10.0.1.2|64500|100.64.0.0/10
";

/// A topology whose routes are in `routes.txt`.
pub const WITH_ROUTES: &str = r#"link = [{ ends = ["S", "A"] }]
prefix = [{ prefix = "192.0.2.0/24", from = { A = 1 } }]
[[route]]
via = "A"
file = "routes.txt"
"#;
