//! Recipes for rule sets. Translation of sources is always in the chain `inet nat sources`, or in
//! iptables' `nat` table, where a later change can flush it.

/// Rules that look as if they could not touch a forwarded packet. Some can.
pub const SLIGHT: &[&str] = &[
    HOST_ONLY,
    "nft add table inet t$id
     nft add chain inet t$id c { type filter hook <prerouting|forward|postrouting> priority <-300|0|10>; }
     70% 2x nft add rule inet t$id c <$in|$header|$probe> accept",
    "nft add table inet t$id
     nft add chain inet t$id c { type filter hook prerouting priority <-300|-150|0>; }
     nft add rule inet t$id c <$fib|fib saddr type local|$ip daddr <$own0|$own1|$netL|$hostL>|$ip saddr $own0> $probe <drop|counter>",
    "nft add table inet t$id
     nft add chain inet t$id c { type filter hook forward priority 0; }
     nft add rule inet t$id c <$in|$in|$out|$fib|fib saddr type local|$marked> <drop|drop|counter>",
    "nft add table $ip t$id
     nft add chain $ip t$id c { type filter hook forward priority 0; policy <accept|drop>; }
     nft add rule $ip t$id c <$in|$out|$probe> <accept|drop|counter>",
    "nft add table inet t$id
     nft add set inet t$id blocked { type $ipv_addr; flags <interval|interval, timeout>; }
     nft add chain inet t$id c { type filter hook forward priority 0; }
     nft add chain inet t$id unused
     nft add rule inet t$id unused counter drop
     nft add rule inet t$id c $ip daddr @blocked drop
     30% nft add element inet t$id blocked { $remote }",
    "nft add table inet t$id { flags dormant; }
     nft add chain inet t$id c { type filter hook forward priority 0; policy drop; }",
    "let device <lan0|wan1|wan2>
     nft add table netdev t$id
     nft add chain netdev t$id c { type filter hook <ingress|egress> device $device priority 0; }
     80% nft add rule netdev t$id c <$ip daddr $remote|$ip saddr $inside|$marked|> $probe <$verdict|$edit>",
    "nft add table inet t$id
     nft add chain inet t$id c { type filter hook ingress device <lan0|wan1> priority 0; }
     nft add rule inet t$id c $probe <$verdict|$edit>",
    "$iptables-<nft|legacy> -t <filter|mangle> -A <INPUT|OUTPUT> -p tcp --dport 22 -j ACCEPT",
    "$iptables-<nft|legacy> -t <filter|mangle> -A FORWARD $xtmatch $counted <-j ACCEPT|>",
    "$iptables-<nft|legacy> -t filter -P FORWARD <ACCEPT|DROP>",
    MSS_CLAMP,
];

/// Rules that decide on forwarded packets, or change them.
pub const WEIGHTY: &[&str] = &[
    FW4,
    FIREWALLD,
    DOCKER,
    VYOS,
    NAT,
    NAT,
    NAT,
    MARKS,
    MARKS,
    IPTABLES_MARKS,
    ASSORTED,
    ASSORTED,
];

/// Protects the router itself. Its `ct` rule makes the kernel track forwarded connections too.
const HOST_ONLY: &str = "
    nft add table inet host
    nft add chain inet host in { type filter hook input priority 0; }
    70% nft add rule inet host in ct state established,related accept
    nft add rule inet host in iifname \"wan*\" $probe $refusal";

const MSS_CLAMP: &str = "
    nft add table inet t$id
    nft add chain inet t$id c { type filter hook <forward|postrouting> priority mangle; }
    nft add rule inet t$id c <$out|> tcp flags syn tcp option maxseg size set <rt mtu|1300>";

pub const NAT: &str = "
    nft add table inet nat
    nft add chain inet nat sources { type nat hook postrouting priority srcnat; }
    15% both nft add rule inet nat sources oifname wan1 $ip saddr $inside snat $ip to $own1
    nft add rule inet nat sources <oifname \"wan*\"|oifname { wan1, wan2 }|oifname { wan1, wan2 }|oifname wan1> masquerade
    nft add chain inet nat destinations { type nat hook prerouting priority dstnat; }
    50% both nft add rule inet nat destinations $ip daddr $own1 <tcp|udp> dport $service counter dnat $ip to <$gw0|$gw4|$hostH>
    20% nft add rule inet nat destinations iifname lan0 $ip daddr $netB $probe dnat $ip to <$hostA|$hostC>
    10% nft add rule inet nat destinations iifname lan0 udp dport 53 redirect
    60% nft add chain inet nat in { type filter hook input priority 0; }
    nft add chain inet nat out { type filter hook output priority 0; }
    70% nft add rule inet nat out ct state established accept";

const MARKS: &str = "
    nft add table inet t$id
    nft add chain inet t$id pre { type filter hook prerouting priority <mangle|raw|10|2147483647>; }
    20% nft add rule inet t$id pre ct mark != 0 meta mark set ct mark accept
    2x nft add rule inet t$id pre <iifname lan0|$probe|$header|> $marking
    20% nft add rule inet t$id pre ct state new ct mark set <meta mark|$mark>
    20% nft add rule inet t$id pre $probe meta priority set <1:20|0:6|e001:1|0:300>
    nft add chain inet t$id pass { type filter hook <forward|forward|postrouting> priority <-2147483648|-150|0>; }
    2x nft add rule inet t$id pass <meta mark $mark|$marked> $probe $verdict";

const IPTABLES_MARKS: &str = "
    let tables $iptables-<legacy|legacy|nft>
    25% $tables -t mangle -A PREROUTING -j CONNMARK --restore-mark
    $tables -t mangle -A PREROUTING <-i lan0|$xtprobe|-d $remote> -j MARK <--set-mark $mark|--set-xmark $mark/$mask>
    25% $tables -t mangle -A PREROUTING -j CONNMARK --save-mark
    20% $tables -t mangle -A FORWARD -p tcp --tcp-flags SYN,RST SYN $counted -j TCPMSS --clamp-mss-to-pmtu
    20% $tables -t mangle -A POSTROUTING $xtprobe $counted -j CLASSIFY --set-class 1:20
    20% $tables -t raw -A PREROUTING $xtprobe -m rpfilter --invert $counted -j DROP
    70% $tables -t filter -A FORWARD -m mark --mark $mark $counted <-j DROP|>";

const ASSORTED: &str = "
    nft add table inet t$id
    nft add chain inet t$id pre { type filter hook prerouting priority <raw|mangle|filter>; }
    nft add chain inet t$id pass { type filter hook forward priority <-5|0|5>; policy <accept|accept|drop>; }
    nft add chain inet t$id post { type filter hook postrouting priority <mangle|200>; }
    nft add chain inet t$id side
    50% 2x nft add rule inet t$id pre $match $probe <$verdict|$edit|notrack>
    15% nft add rule inet t$id pre $ip daddr $partA $probe $ip daddr set <$hostB|$gw4> notrack
    3x nft add rule inet t$id side <$match|$out> <$probe|> <$verdict|return|$refusal>
    4x nft add rule inet t$id pass <$match|$out> <$probe|> <$verdict|$verdict|$edit|jump side|goto side>
    30% nft add rule inet t$id pass $ip daddr vmap { $netA : jump side, $netB : drop, $net0 : accept }
    50% nft add rule inet t$id pass $in accept
    40% 2x nft add rule inet t$id post <$out|$marked|$header> $probe <$verdict|$edit>";

/// Zones as chains, which the forward chain jumps to by interface.
const FW4: &str = "
    nft add table inet zones
    nft add chain inet zones refuse
    nft add rule inet zones refuse meta l4proto tcp reject with tcp reset
    nft add rule inet zones refuse reject
    nft add chain inet zones to_wan
    50% nft add rule inet zones to_wan oifname \"wan*\" ct state invalid counter drop
    nft add rule inet zones to_wan oifname <{ wan1, wan2, wan3 }|{ wan1, wan2 }|wan1> counter accept
    nft add chain inet zones from_lan
    40% nft add rule inet zones from_lan $header $probe counter jump refuse
    nft add rule inet zones from_lan jump to_wan
    nft add rule inet zones from_lan oifname { lan0, lan1 } counter accept
    nft add chain inet zones from_wan
    nft add rule inet zones from_wan $icmp type echo-request counter accept
    nft add rule inet zones from_wan ct status dnat accept
    nft add chain inet zones pass { type filter hook forward priority filter; policy drop; }
    nft add rule inet zones pass ct state vmap { established : accept, related : accept }
    nft add rule inet zones pass iifname { lan0, lan1 } jump from_lan
    nft add rule inet zones pass iifname { wan1, wan2, wan3 } jump from_wan
    nft add rule inet zones pass jump refuse
    nft add chain inet zones clamp { type filter hook forward priority mangle; }
    nft add rule inet zones clamp oifname \"wan*\" tcp flags syn tcp option maxseg size set rt mtu
    nft add table inet nat
    nft add chain inet nat sources { type nat hook postrouting priority srcnat; }
    nft add rule inet nat sources oifname { wan1, wan2, wan3 } meta nfproto ipv4 masquerade";

/// A reverse-path check, and policies between zones that are reached by `goto`.
const FIREWALLD: &str = "
    nft add table inet policies
    nft add chain inet policies pre { type filter hook prerouting priority filter + 10; }
    nft add rule inet policies pre icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept
    nft add rule inet policies pre meta nfproto ipv6 fib saddr . mark . iif oif missing drop
    nft add chain inet policies trusted
    40% nft add rule inet policies trusted $header $probe $refusal
    nft add rule inet policies trusted <oifname \"wan*\"|oifname != wan2|> accept
    nft add chain inet policies public
    nft add rule inet policies public $probe ct state { new, untracked } accept
    nft add rule inet policies public reject with icmpx type admin-prohibited
    nft add chain inet policies by_zone
    40% nft add rule inet policies by_zone $ip saddr $inside goto trusted
    nft add rule inet policies by_zone iifname \"lan*\" goto trusted
    nft add rule inet policies by_zone goto public
    nft add chain inet policies pass { type filter hook forward priority filter + 10; }
    nft add rule inet policies pass ct state { established, related } accept
    nft add rule inet policies pass ct status dnat accept
    nft add rule inet policies pass ct state invalid drop
    nft add rule inet policies pass jump by_zone
    nft add rule inet policies pass reject with icmpx type admin-prohibited";

/// Containers on `lan1`, with a published port.
const DOCKER: &str = "
    let tables $iptables-<nft|nft|legacy>
    $tables -t filter -N USER$id
    $tables -t filter -N PUBLISHED$id
    50% $tables -t filter -P FORWARD DROP
    $tables -t filter -A FORWARD $counted -j USER$id
    $tables -t filter -A FORWARD -o lan1 -m conntrack --ctstate RELATED,ESTABLISHED $counted -j ACCEPT
    $tables -t filter -A FORWARD -o lan1 $counted -j PUBLISHED$id
    $tables -t filter -A FORWARD -i lan1 ! -o lan1 $counted -j ACCEPT
    40% $tables -t filter -A USER$id $xtmatch $xtprobe $counted -j <DROP|REJECT>
    70% $tables -t filter -A USER$id -i lan0 $counted -j ACCEPT
    70% $tables -t filter -A USER$id -o lan0 $counted -j ACCEPT
    $tables -t filter -A PUBLISHED$id -d $gw4 -p tcp --dport 80 $counted -j ACCEPT
    $tables -t nat -N PUBLISHED$id
    $tables -t nat -A PREROUTING -m addrtype --dst-type LOCAL -j PUBLISHED$id
    $tables -t nat -A PUBLISHED$id ! -i lan1 -p tcp --dport 80 $counted -j DNAT --to-destination $gw4
    $tables -t nat -A POSTROUTING -s $net4 ! -o lan1 -j MASQUERADE";

/// A table for one family, groups as named sets, and a counter on every rule.
const VYOS: &str = "
    nft add table $ip t$id
    nft add set $ip t$id networks { type $ipv_addr; flags interval; elements = { $netH, $net0 }; }
    nft add set $ip t$id services { type inet_service; flags interval; elements = { 53, 400-500 }; }
    nft add set $ip t$id uplinks { type ifname; elements = { wan1, <wan2|wan3> }; }
    nft add chain $ip t$id raw { type filter hook prerouting priority raw; }
    30% nft add rule $ip t$id raw $probe counter notrack
    30% nft add rule $ip t$id raw iifname @uplinks $probe fib saddr . iif oif 0 counter drop
    nft add chain $ip t$id inbound
    nft add rule $ip t$id inbound meta l4proto { tcp, udp } th dport @services counter return
    nft add rule $ip t$id inbound counter drop
    nft add chain $ip t$id pass { type filter hook forward priority filter; }
    60% nft add rule $ip t$id pass ct state { established, related } counter accept
    nft add rule $ip t$id pass iifname @uplinks counter jump inbound
    nft add rule $ip t$id pass $ip saddr @networks oifname @uplinks counter accept
    nft add rule $ip t$id pass counter <accept|drop>";
