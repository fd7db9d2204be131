//! Topologies in other formats, and as people save them.

use lfa_tests::{
    assert_has,
    lfa::{Files, fail, json, lfa},
    namespace::succeed,
};

const CSV: &str =
    "source,target,metric\nZürich,Genève,5\nGenève,Bern,7\nBern,Zürich,9\nBern,Zürich,9\n";
const GML: &str = r#"# A comment
graph [ node [ id 0 label "Z&#252;rich" graphics [ x 1 ] ] node [ id 1 label "Genève" ] node [ id 2 label "Bern" ]
  edge [ source 0 target 1 weight 5.0 ] edge [ source 1 target 2 weight 7 ]
  edge [ source 2 target 0 weight 9 ] edge [ source 2 target 0 weight 9 ] ]"#;
const GRAPHML: &str = r#"<?xml version="1.0"?><graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="d0" for="node" attr.name="label"/><key id="d1" for="edge" attr.name="cost"><default>9</default></key>
<graph edgedefault="undirected">
<node id="z"><data key="d0">Z&#252;rich</data></node><node id="g"><data key="d0">Genève</data></node><node id="Bern"/>
<edge source="z" target="g"><data key="d1">5</data></edge><edge source="g" target="Bern"><data key="d1">7</data></edge>
<edge source="Bern" target="z"/><edge source="Bern" target="z"/></graph></graphml>"#;
const JSON: &str = r#"{"directed": false, "nodes": [{"id": "Zürich"}, {"id": "Genève"}, {"id": 3, "label": "Bern"}],
"links": [{"source": "Zürich", "target": "Genève", "weight": 5}, {"source": "Genève", "target": 3, "weight": 7},
{"source": 3, "target": "Zürich", "weight": 9}, {"source": 3, "target": "Zürich", "weight": 9, "key": 1}]}"#;

fn convert(name: &str, content: impl AsRef<[u8]>, options: &[&str]) -> String {
    let files = Files::default();
    succeed(lfa(&["convert", &files.write(name, content)]).args(options))
}

#[test]
fn one_network_reads_the_same_in_every_format_and_encoding() {
    let toml = convert("net.csv", CSV, &[]);
    assert_has(&toml, &["ends = [\"Genève\", \"Bern\"]\nmetric = 7", "name = \"Bern-Zürich#2\""]);
    for (name, text) in [
        ("a.CSV", CSV),
        ("a.gml", GML),
        ("a.graphml", GRAPHML),
        ("a.json", JSON),
        ("a.toml", &toml),
    ] {
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let forms: [Vec<u8>; 5] = [
            text.into(),
            marked.clone().into(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().map(|letter| letter as u8).collect(),
        ];
        for form in forms {
            assert_eq!(convert(name, form, &[]), toml, "{name}");
        }
    }
    assert_has(
        &convert("a.csv", b"from,to\n\xcc,B\n", &["--encoding", "windows-1251"]),
        &["\"М\""],
    );
}

#[test]
fn an_edge_list_reads_the_same_as_a_spreadsheet_saves_it() {
    let clean = convert("net.csv", CSV, &[]);
    for text in [
        CSV.replace(',', ";"),
        CSV.replace(',', "\t"),
        CSV.replace("source,target,metric", "Swiss core, 2026\n,,\n From , TO ,IGP Metric"),
        CSV.replace('\n', ",\n\n,,\n"),
        CSV.replace("source,target,metric\n", ""),
    ] {
        assert_eq!(convert("net.csv", &text, &[]), clean, "{text}");
    }
}

#[test]
fn metrics_come_from_the_named_attribute_and_directions_pair_up() {
    let csv = "source,target,km\nA,B,1.25\nB,A,2\nB,C,\nC,B,\n";
    let toml = convert(
        "a.csv",
        csv,
        &["--metric-attribute", "KM", "--metric-scale", "100", "--default-metric", "7"],
    );
    assert_has(&toml, &["metric = [125, 200]", "metric = 7"]);
    assert_eq!(convert("a.csv", csv, &["--edges", "links"]).matches("metric = 10").count(), 4);
}

#[test]
fn repeated_labels_loops_and_lone_nodes_all_open() {
    let gml = r#"graph [ node [ id 1 label "X" ] node [ id 2 label "X" ] node [ id 3 label "Y" ]
        edge [ source 1 target 2 ] edge [ source 1 target 1 ] ]"#;
    let files = Files::default();
    for file in [files.write("a.gml", gml), files.write("a.toml", convert("a.gml", gml, &[]))] {
        let report = json(&mut lfa(&["coverage", &file]));
        assert_eq!([&report["routers"], &report["links"]], [3, 1]);
        assert_eq!(
            json(&mut lfa(&["plan", &file, "--root", "X"]))["routes"][0]["destination"],
            "X#2"
        );
    }
}

#[test]
fn what_is_damaged_or_ambiguous_is_refused_with_its_place() {
    let files = Files::default();
    for (name, text, expected) in [
        ("a.csv", CSV.replace(",7", ",\"1,000\""), ["a.csv:3", "decimals or thousands"]),
        ("a.csv", CSV.replace(",7", ",7.5"), ["a.csv:3", "--metric-scale"]),
        ("a.csv", CSV.replace(",7", ","), ["a.csv:3", "--default-metric"]),
        ("a.csv", CSV.replace(",7", ",1,000"), ["a.csv:3", "more cells"]),
        ("a.csv", CSV.replace("source", "here"), ["a.csv:1", "source,target,metric"]),
        ("a.gml", GML.replace("target 2", "target 9"), ["a.gml:3", "no node has the id `9`"]),
        ("a.gml", GML[..GML.len() - 1].to_owned(), ["a.gml:2", "cut short"]),
        ("a.graphml", GRAPHML.replace("</graph></graphml>", ""), ["a.graphml:3", "cut short"]),
        ("a.json", JSON.replace("\"weight\": 7", "\"weight\": -7"), ["a.json:2", "out of range"]),
        ("a.gml", "a [ ".repeat(100_000), ["a.gml:1", "limit of 64"]),
        ("a.graphml", "<a>".repeat(100_000), ["a.graphml:1", "limit of 64"]),
        ("a.json", "[".repeat(100_000), ["a.json:1", "limit of 64"]),
        ("a.toml", format!("a = {}", "[".repeat(100_000)), ["a.toml:1", ""]),
    ] {
        assert_has(&fail(&mut lfa(&["convert", &files.write(name, text)]), 2), &expected);
    }
}

#[test]
fn a_root_may_have_256_adjacencies_and_a_file_256_mebibytes() {
    let files = Files::default();
    let star = |spokes| (0..spokes).map(|spoke| format!("hub,{spoke},1\n")).collect::<String>();
    succeed(&mut lfa(&["plan", &files.write("a.csv", star(256)), "--root", "hub"]));
    assert_has(
        &fail(&mut lfa(&["plan", &files.write("a.csv", star(257)), "--root", "hub"]), 2),
        &["limit of 256"],
    );
    std::fs::File::create(files.path("b.toml")).unwrap().set_len((256 << 20) + 1).unwrap();
    assert_has(&fail(&mut lfa(&["convert", &files.path("b.toml")]), 2), &["limit of 256 MiB"]);
}
