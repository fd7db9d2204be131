"""Round each link by the shortest detour to its far end: python3 detours.py FILE.gml > plan.json"""
import json
import sys

import networkx as nx

graph = nx.read_gml(sys.argv[1])
weight = lambda a, b, edge: edge.get("metric", 10)
cost = dict(nx.all_pairs_dijkstra_path_length(graph, weight=weight))
hop = lambda a, b: {"link": f"{a}-{b}", "neighbor": b}
for root in graph:
    routes = {to: [] for to in cost[root] if to != root}
    for far, edge in graph[root].items():
        rest = nx.restricted_view(graph, [], [(root, far)])
        path = nx.single_source_dijkstra_path(rest, root, weight=weight).get(far)
        steps = path and [{"link": f"{a}-{b}", "from": a, "to": b} for a, b in zip(path[1:], path[2:])]
        backup = path and hop(root, path[1]) | {"segments": steps, "protects": ["link"]}
        for to in routes:
            if weight(root, far, edge) + cost[far][to] == cost[root][to]:
                routes[to].append(hop(root, far) | {"backup": backup})
    print(json.dumps({"root": root, "routes": [{"destination": to, "primaries": all} for to, all in routes.items()]}))
