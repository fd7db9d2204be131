//! Recipes for routes, policy rules, addresses, sysctls and queues.

/// Every router has these. The mark is the one that its firewall sets and its policy rules read.
pub const BASE: &str = "
    let mark <0x1|0x100|0x80000|0x1000000|0x2000000|0x7e000000|0x7f000000|0x80000000|0xffffffff>
    let mask <$mark|$mark|0xffffffff>
    sysctl net.ipv4.fib_multipath_hash_seed=<1|2|77|123456789>
    both ip route add $netH via $gw0
    50% ip link set $port group 7";

/// Every router has one of these.
pub const DEFAULT_ROUTES: &[&str] = &[
    "both ip route add $default $via1",
    "both ip route add $default $via1
     both ip route add $default <$via2|$via3> metric 2000",
    "both ip nexthop add id $v $via1
     both ip route add $default nhid $v
     30% both ip route add $default <$via2|$via3> metric 2000",
    "both ip route add $netA $via1
     both ip route add $netB <$via1|$via2>
     50% both ip route add $default <$via2|$via3>",
];

const MULTIPATH: &str = "
    both ip route replace <$netA|$netA|$netC> nexthop $via1 $weight nexthop $via2 $weight <nexthop $via3 $weight|>
    60% both sysctl net.$ipv.fib_multipath_hash_policy=<1|1|2|3>
    both sysctl net.$ipv.fib_multipath_hash_fields=<7|1|2|55|48|15>
    15% sysctl net.ipv4.fib_multipath_use_neigh=1";

const NEXTHOP_GROUP: &str = "
    both ip nexthop replace id 1$v $via1
    both ip nexthop replace id 2$v $via2
    both ip nexthop replace id 3$v $via3
    both ip nexthop add id 9$id$v group 1$v<|,3|,100>/2$v</3$v|> <|||type resilient buckets 32>
    both ip route replace $netB nhid 9$id$v
    50% both sysctl net.$ipv.fib_multipath_hash_policy=1";

/// Each with its chance in percent.
pub const FEATURES: &[(u32, &str)] = &[
    (15, MULTIPATH),
    (7, NEXTHOP_GROUP),
    (
        25,
        "ip route replace <$partA|$partB> <$via2|$via3|via $gw4|via $gw0|$via1 mtu 1300|$via1 mtu lock 1300|$via1 src $own0>",
    ),
    (10, "ip route replace <blackhole|unreachable|prohibit|throw> <$partA|$partC>"),
    (4, "ip route replace 203.0.113.0/25 via inet6 fd00:<1|2>::2"),
    (4, "ip route replace 198.51.100.0/24 tos 0x10 via 10.0.3.2"),
    (4, "ip route replace 2001:db8:a::/64 from fd01::/64 via fd00:3::2"),
    // A subnet on `lo`, with a longer route inside it.
    (
        12,
        "both ip address add $firstL dev lo
          both ip route add <$hostL|$partL> <$via1|via $gw4>",
    ),
    (
        4,
        "ip route replace local $netC dev lo <table main|>
         ip route replace $partC $via2",
    ),
    (10, "ip address add <$ninth0 dev lan0|$hostA dev lo|$hostB dev wan1|$ninthC dev wan2>"),
    (15, "sysctl net.ipv4.conf.<all|all|lan0|wan1|wan2>.rp_filter=<1|2>"),
    (8, "sysctl net.ipv4.conf.all.src_valid_mark=1"),
    (8, "sysctl net.ipv4.conf.<all|lan0>.accept_local=1"),
    (4, "sysctl net.ipv4.conf.<all|lan0>.route_localnet=1"),
    (6, "sysctl net.$ipv.conf.$port.forwarding=0"),
    (15, "both sysctl net.$ipv.conf.all.ignore_routes_with_linkdown=1"),
    (10, "sysctl net.ipv4.ip_forward_use_pmtu=1"),
    (8, "sysctl net.ipv4.ip_forward_update_priority=0"),
    (4, "sysctl net.ipv6.conf.$wan.mtu=1280"),
    (8, "both sysctl net.$ipv.fwmark_reflect=1"),
    (30, "both sysctl net.bridge.bridge-nf-call-$iptables=0"),
    (
        15,
        "let uplink <1|1|2>
          let mtu <1280|1400|1492>
          ip link set wan$uplink mtu $mtu
          outside ip link set w$uplink mtu $mtu",
    ),
];

pub const QUEUES: &[&str] = &[
    // Loses what has the priority 1:20, or is for one port.
    "let device <wan1|wan1|wan2|lan0>
     tc qdisc replace dev $device root handle 1: htb
     tc class add dev $device parent 1: classid 1:20 htb rate 10gbit burst 10m cburst 10m quantum 1514
     tc qdisc add dev $device parent 1:20 pfifo limit 0
     70% tc filter add dev $device parent 1: protocol ip u32 match ip protocol 6 0xff match ip dport $service 0xffff flowid 1:20",
    // Loses large packets.
    "tc qdisc replace dev <wan1|wan2|lan0> root tbf rate 10gbit burst 10m limit 10m peakrate 20gbit mtu 1000",
    "tc qdisc replace dev $port root pfifo limit 100",
    "let device <lan0|wan1>
     tc qdisc replace dev $device clsact
     70% tc filter add dev $device <ingress|egress> protocol ip u32 match ip protocol 17 0xff match ip dport 53 0xffff action mirred egress <mirror|redirect> dev wan3",
];

/// `$id` is a table of the recipe's own.
pub const POLICY_RULES: &[&str] = &[
    "both ip route add $default <$via2|$via3> table 10$id
     both ip -$v rule add <|pref 100|pref 32765> fwmark <$mark|$mark/$mask> lookup 10$id",
    "ip route add <$default|$netA> <$via2|$via3> table 10$id
     ip -$v rule add <from $inside|to $remote|iif $lan|tos 0x10|ipproto udp|ipproto tcp dport $service|dport 50-100|sport 10000-10020|not from $net0|not iif lo|not fwmark $mark> lookup 10$id",
    // These look as if no forwarded packet could match them.
    "ip route add $default $via3 table 10$id
     ip -$v rule add <from $own1|from $own0|iif lo|oif wan3|uidrange 0-0|uidrange 1000-2000|fwmark 0/0xff|fwmark 0x5|iif absent0|to $own1> lookup 10$id",
    "ip -$v rule add <from $inside|to $remote|iif lan1|fwmark $mark|ipproto tcp dport $service> <blackhole|prohibit|unreachable>",
    // A VPN that takes the default route.
    "both ip route add $default $via3 table 10$id
     both ip -$v rule add not fwmark $mark lookup 10$id
     both ip -$v rule add lookup main suppress_prefixlength 0",
    // A mesh VPN, whose table is tried for all packets but its own.
    "both ip route add <$netA|$partA|$netC> <$via3|via $gw4> table 10$id
     both ip -$v rule add pref 5$id fwmark 0x80000/0xff0000 lookup main
     50% both ip -$v rule add pref 6$id fwmark 0x80000/0xff0000 unreachable
     both ip -$v rule add pref 7$id lookup 10$id",
    // A last resort after the main table.
    "both ip route add <$default $via3|blackhole $default> table 10$id
     both ip -$v rule add pref 4000$id lookup 10$id",
    "ip route add $default $via3 table 10$id
     ip -$v rule add pref 30$id lookup main
     ip -$v rule add pref 20$id from $inside lookup 10$id
     ip -$v rule add pref 10$id to $remote goto 30$id",
];
