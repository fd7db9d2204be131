//! Random networks of real daemons with `lfa` on every router. Each claimed backup is followed through
//! the other routers' kernel tables, along every equal-cost branch.

use std::{collections::HashMap, net::IpAddr, thread, time::Duration};

use fastrand::Rng;
use ipnet::IpNet;
use lfa_tests::{
    eventually,
    export::assert_gives_the_live_plan,
    fuzz::rounds,
    lfa::{Router, json},
    namespace::succeed,
    network::{Igp, Link, Network},
};
use serde_json::Value;

const ROUTERS: usize = 7;

/// Routers 1 to 5 are the backbone, with a LAN. The others are in area 1, which two of those border on.
fn links(rng: &mut Rng) -> Vec<Link> {
    let mut ends: Vec<(Vec<usize>, u32)> =
        (2..=5).map(|router| (vec![rng.usize(1..router), router], 0)).collect();
    ends.extend([2, 2, 3].map(|count| (rng.choose_multiple(1..=5, count), 0)));
    let borders = rng.choose_multiple(1..=5, 2);
    ends.extend(
        [vec![borders[0], 6], vec![6, 7], vec![7, borders[1]], vec![borders[0], 7]]
            .map(|pair| (pair, 1)),
    );
    ends.into_iter().map(|(ends, area)| (&*ends.leak(), rng.u32(1..=6), area)).collect()
}

/// Gives some interfaces another metric than their link's other ends have.
fn skewed(config: &str, rng: &mut Rng) -> String {
    let mut words: Vec<String> =
        config.split_inclusive([' ', '\n', ';']).map(str::to_owned).collect();
    for at in 1..words.len() {
        if ["metric ", "cost "].contains(&words[at - 1].as_str()) && rng.u8(..3) == 0 {
            words[at] =
                format!("{}{}", rng.u32(1..=9), words[at].trim_start_matches(char::is_numeric));
        }
    }
    words.concat()
}

/// A link and the router at its far end.
type Hop = (String, usize);

/// What a router does with a prefix: nothing more if it is its own.
type Table = Vec<(IpNet, Vec<Hop>)>;

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn tables(network: &Network) -> Vec<Table> {
    let ip = |router: usize, what: &str| -> Value {
        serde_json::from_str(&network.router(router).sh(&format!("ip -json {what}"))).unwrap()
    };
    let mut owners: HashMap<String, usize> = HashMap::new();
    for router in 1..=ROUTERS {
        let interfaces = ip(router, "address");
        let addresses = list(&interfaces).flat_map(|interface| list(&interface["addr_info"]));
        owners.extend(
            addresses.map(|address| (address["local"].as_str().unwrap().to_owned(), router)),
        );
    }
    let route = |route: &Value, default: &str| {
        let text = route["dst"].as_str().unwrap().replace("default", default);
        let network = text.parse().unwrap_or_else(|_| text.parse::<IpAddr>().unwrap().into());
        let hop =
            |leg: &Value| Some((leg["dev"].as_str()?.to_owned(), owners[leg["gateway"].as_str()?]));
        (network, list(&route["nexthops"]).chain([route]).filter_map(hop).collect())
    };
    let table = |router: usize| {
        let mut table: Table = vec![(format!("10.9.0.{router}/32").parse().unwrap(), Vec::new())];
        for (command, default) in [("-4 route", "0.0.0.0/0"), ("-6 route", "::/0")] {
            table.extend(list(&ip(router, command)).map(|it| route(it, default)));
        }
        table
    };
    (1..=ROUTERS).map(table).collect()
}

/// Every hop that a packet may take from a router on.
fn walk(
    tables: &[Table],
    to: IpNet,
    path: &mut Vec<usize>,
    crossed: &mut Vec<Hop>,
) -> Result<(), String> {
    let covering =
        tables[path[path.len() - 1] - 1].iter().filter(|(network, _)| network.contains(&to));
    let (_, hops) = covering
        .rev()
        .max_by_key(|(network, _)| network.prefix_len())
        .ok_or(format!("{path:?} ends"))?;
    for hop in hops {
        if path.contains(&hop.1) {
            return Err(format!("{path:?} loops to {}", hop.1));
        }
        crossed.push(hop.clone());
        path.push(hop.1);
        walk(tables, to, path, crossed)?;
        path.pop();
    }
    Ok(())
}

/// Returns how many backups it has followed.
fn follow(igp: Igp, tables: &[Table], root: usize, routes: &Value) -> Result<usize, String> {
    let number =
        |hop: &Value| usize::from(hop["neighbor"].as_str().unwrap().bytes().last().unwrap() - b'0');
    let mut count = 0;
    for route in list(&routes["routes"]) {
        let Ok(to) = route["destination"].as_str().unwrap().parse::<IpNet>() else { continue };
        // A default route stands for what lies outside the area, which the other prefixes cover.
        for primary in
            list(&route["primaries"]).filter(|it| !it["backup"].is_null() && to.prefix_len() > 0)
        {
            let backup = &primary["backup"];
            let mut crossed = vec![(backup["link"].as_str().unwrap().to_owned(), number(backup))];
            let claims = |what: &str| list(&backup["protects"]).any(|it| it == what);
            walk(tables, to, &mut vec![root, number(backup)], &mut crossed)
                .map_err(|why| format!("{why}: {route}"))?;
            // Level 2 does not show that a router prefers its level-1 way to the next router's own prefix.
            let is_hidden =
                igp == Igp::Isis && tables[number(primary) - 1].contains(&(to, Vec::new()));
            let is_false = |(link, router): &Hop| {
                claims("link") && primary["link"] == *link
                    || claims("node") && !is_hidden && *router == number(primary)
            };
            if crossed.iter().any(is_false) {
                return Err(format!("from {root}, it crosses {crossed:?}: {route}"));
            }
            count += 1;
        }
    }
    Ok(count)
}

fn check(igp: Igp, instances: &[&str]) {
    for (seed, mut rng) in rounds(2) {
        let links = links(&mut rng);
        eprintln!("seed {seed}: {links:?}");
        let mut network = Network::new(igp, &links);
        let (without_ipv6, skew) = (rng.usize(1..=ROUTERS), rng.u64(..));
        network.start_each(|router, config| {
            let config = skewed(&config, &mut Rng::with_seed(skew ^ router as u64));
            if router == without_ipv6 { config.replace("ipv6 router isis t", "") } else { config }
        });
        let routers: Vec<Router> =
            (1..=ROUTERS).map(|router| network.protect(router, &[])).collect();
        for (number, router) in (1..).zip(&routers) {
            let own = links.iter().filter(|(ends, ..)| ends.contains(&number));
            let neighbors: usize = own.map(|(ends, ..)| ends.len() - 1).sum();
            eventually("every adjacency is up", || {
                list(&router.status()["adjacencies"]).count() >= neighbors
            });
        }
        let look = || {
            (
                tables(&network),
                routers
                    .iter()
                    .map(|router| json(&mut router.command("routes")))
                    .collect::<Vec<_>>(),
            )
        };
        let mut seen = look();
        eventually("the network stands still", || {
            thread::sleep(Duration::from_secs(7));
            std::mem::replace(&mut seen, look()) == seen
        });
        let counts = (1..).zip(&seen.1).map(|(root, routes)| {
            follow(igp, &seen.0, root, routes).unwrap_or_else(|why| {
                let export = |instance: &&str| {
                    succeed(routers[root - 1].command("export").args(["--instance", instance]))
                };
                panic!("{why}\n{}\n{:?}", instances.iter().map(export).collect::<String>(), seen.0)
            })
        });
        let count: usize = counts.sum();
        eprintln!("{count} backups were followed");
        assert!(count > 50);
        for (router, instance) in
            routers.iter().flat_map(|router| instances.iter().map(move |it| (router, it)))
        {
            assert_gives_the_live_plan(
                router.command("export").args(["--instance", instance]),
                router,
                &[],
            );
        }
    }
}

#[test]
fn no_backup_loops_in_isis() {
    check(Igp::Isis, &["isisd"]);
}

#[test]
fn no_backup_loops_in_frr_s_ospf() {
    check(Igp::FrrOspf, &["ospfd", "ospf6d"]);
}

#[test]
fn no_backup_loops_in_bird_s_ospf() {
    check(Igp::BirdOspf, &["o2", "o3"]);
}
