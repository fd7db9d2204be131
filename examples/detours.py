"""Round each link by the shortest detour to its far end. Reads what `lfa convert --json` prints."""
import json, sys
import networkx as nx

graph = nx.MultiDiGraph()
for link in json.load(sys.stdin)["link"]:
    (a, b), name, metric = link["ends"], link.get("name", "-".join(link["ends"])), link["metric"]
    there, back = metric if isinstance(metric, list) else (metric, metric)
    graph.add_edges_from([(a, b, name, {"weight": there}), (b, a, name, {"weight": back})])
cost = dict(nx.all_pairs_dijkstra_path_length(graph))
for root in graph:
    routes = []
    for _, far, link, metric in graph.out_edges(root, keys=True, data="weight"):
        rest = nx.restricted_view(graph, [], [(root, far, link)])
        path = nx.single_source_dijkstra_path(rest, root).get(far, [])
        hops = [{"link": next(iter(rest[a][b])), "from": a, "to": b} for a, b in zip(path, path[1:])]
        backup = {"link": hops[0]["link"], "neighbor": path[1], "segments": hops[1:]} if hops else None
        served = [to for to in cost[far] if metric + cost[far][to] == cost[root][to]]
        routes += [{"destination": to, "primaries": [{"link": link, "neighbor": far, "backup": backup}]} for to in served]
    print(json.dumps({"root": root, "routes": routes}))
