//! No modules import each other in a circle.
//!
//! A path in one module that leads into another makes the one depend on the other, as siblings
//! under the module that holds both. A parent's own items are free for its children to use, but
//! what it imports or re-exports counts as being where it is defined.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use proc_macro2::{TokenStream, TokenTree};
use syn::{Attribute, ImplItem, Item, UseTree, visit, visit::Visit};

type Names = Vec<String>;

#[derive(Default)]
struct Module {
    defined: BTreeSet<String>,
    imports: BTreeMap<String, Names>,
    globs: Vec<Names>,
    /// Every path that its code has.
    paths: BTreeSet<Names>,
}

/// Gathers a crate's modules. `read` gives the source of one that has a file of its own.
struct Collector<'a> {
    read: &'a dyn Fn(&[String]) -> String,
    at: Names,
    modules: BTreeMap<Names, Module>,
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    attributes.iter().filter(|attribute| attribute.path().is_ident("cfg")).any(|attribute| {
        attribute.parse_args::<syn::Ident>().is_ok_and(|condition| condition == "test")
    })
}

impl Collector<'_> {
    fn module(&mut self) -> &mut Module {
        self.modules.entry(self.at.clone()).or_default()
    }

    fn file(&mut self) {
        self.module();
        self.visit_file(&syn::parse_file(&(self.read)(&self.at)).unwrap());
    }

    fn import(&mut self, mut path: Names, tree: &UseTree) {
        let (name, alias) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.import(path, &step.tree);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.import(path.clone(), tree));
            }
            UseTree::Glob(_) => {
                self.module().paths.insert(path.clone());
                return self.module().globs.push(path);
            }
            UseTree::Name(leaf) => (&leaf.ident, None),
            UseTree::Rename(leaf) => (&leaf.ident, Some(leaf.rename.to_string())),
        };
        path.extend((name != "self").then(|| name.to_string()));
        self.module().paths.insert(path.clone());
        self.module().imports.insert(alias.unwrap_or_else(|| path.last().unwrap().clone()), path);
    }

    /// The paths among a macro's tokens, which `syn` leaves unparsed.
    fn tokens(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Names::new(), 0);
        for token in tokens {
            match token {
                TokenTree::Punct(mark) if mark.as_char() == ':' => colons += 1,
                TokenTree::Ident(name) => {
                    if std::mem::take(&mut colons) != 2 {
                        path.clear();
                    }
                    path.push(name.to_string());
                    if path.len() > 1 {
                        self.module().paths.insert(path.clone());
                    }
                }
                TokenTree::Group(group) => self.tokens(group.stream()),
                _ => colons = 0,
            }
        }
    }
}

impl Visit<'_> for Collector<'_> {
    fn visit_item(&mut self, item: &Item) {
        let (attributes, name) = match item {
            Item::Const(item) => (&item.attrs, Some(&item.ident)),
            Item::Enum(item) => (&item.attrs, Some(&item.ident)),
            Item::Fn(item) => (&item.attrs, Some(&item.sig.ident)),
            Item::Static(item) => (&item.attrs, Some(&item.ident)),
            Item::Struct(item) => (&item.attrs, Some(&item.ident)),
            Item::Trait(item) => (&item.attrs, Some(&item.ident)),
            Item::Type(item) => (&item.attrs, Some(&item.ident)),
            Item::Impl(item) => (&item.attrs, None),
            Item::Macro(item) => (&item.attrs, None),
            Item::Mod(item) => (&item.attrs, None),
            Item::Use(item) => (&item.attrs, None),
            _ => return visit::visit_item(self, item),
        };
        if !is_for_tests(attributes) {
            self.module().defined.extend(name.map(ToString::to_string));
            visit::visit_item(self, item);
        }
    }

    fn visit_impl_item(&mut self, item: &ImplItem) {
        if !matches!(item, ImplItem::Fn(function) if is_for_tests(&function.attrs)) {
            visit::visit_impl_item(self, item);
        }
    }

    fn visit_item_mod(&mut self, module: &syn::ItemMod) {
        self.at.push(module.ident.to_string());
        match &module.content {
            Some((_, items)) => {
                self.module();
                items.iter().for_each(|item| self.visit_item(item));
            }
            None => self.file(),
        }
        self.at.pop();
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.import(Names::new(), &item.tree);
    }

    /// `pub(in path)` uses nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        let names = path.segments.iter().map(|segment| segment.ident.to_string());
        self.module().paths.insert(names.collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.tokens(call.tokens.clone());
    }
}

/// Follows paths through a crate's modules, and notes each module that they enter.
struct Walk<'a> {
    modules: &'a BTreeMap<Names, Module>,
    entered: BTreeSet<Names>,
    /// The names being looked up, which ends a loop such as `use anyhow::anyhow`.
    open: Vec<(Names, String)>,
}

enum Found {
    Module(Names),
    Item,
}

impl Walk<'_> {
    fn path(&mut self, from: &Names, path: &[String]) -> Option<Found> {
        let mut at = from.clone();
        for name in path {
            match name.as_str() {
                "crate" => at.clear(),
                "super" => drop(at.pop()),
                "self" => {}
                _ => match self.name(&at, name)? {
                    Found::Module(module) => at = module,
                    Found::Item => return Some(Found::Item),
                },
            }
            self.entered.insert(at.clone());
        }
        Some(Found::Module(at))
    }

    fn name(&mut self, at: &Names, name: &str) -> Option<Found> {
        let (module, key) = (&self.modules[at], (at.clone(), name.to_owned()));
        let child = [at, &[name.to_owned()][..]].concat();
        if self.modules.contains_key(&child) {
            return Some(Found::Module(child));
        }
        if self.open.contains(&key) {
            return None;
        }
        self.open.push(key);
        let found = match module.imports.get(name) {
            Some(path) => self.path(at, path),
            None if module.defined.contains(name) => Some(Found::Item),
            None => module.globs.iter().find_map(|glob| {
                // A glob that lacks the name is not entered.
                let before = self.entered.clone();
                let found = self.path(at, &[glob, &[name.to_owned()][..]].concat());
                if found.is_none() {
                    self.entered = before;
                }
                found
            }),
        };
        self.open.pop();
        found
    }
}

/// For each module, the siblings that it depends on, each with a path that shows it.
type Graph = BTreeMap<Names, BTreeMap<Names, String>>;

fn graph(read: &dyn Fn(&[String]) -> String) -> Graph {
    let mut collector = Collector { read, at: Names::new(), modules: BTreeMap::new() };
    collector.file();
    let mut graph = Graph::new();
    for (from, module) in &collector.modules {
        for path in &module.paths {
            let mut walk =
                Walk { modules: &collector.modules, entered: BTreeSet::new(), open: Vec::new() };
            walk.path(from, path);
            for to in walk.entered {
                let Some(fork) = from.iter().zip(&to).position(|(a, b)| a != b) else { continue };
                (graph.entry(from[..=fork].to_vec()).or_default().entry(to[..=fork].to_vec()))
                    .or_insert_with(|| format!("{} uses {}", from.join("::"), path.join("::")));
            }
        }
    }
    graph
}

/// The shortest circle through each module that is in one, as the paths that close it.
fn circles(graph: &Graph) -> BTreeSet<BTreeSet<&str>> {
    let through = |start: &Names| {
        let mut trails = vec![(start.clone(), BTreeSet::new())];
        let mut next = 0;
        while let Some((at, trail)) = trails.get(next).cloned() {
            for (to, path) in graph.get(&at).into_iter().flatten() {
                let trail: BTreeSet<&str> = trail.iter().copied().chain([path.as_str()]).collect();
                if to == start {
                    return Some(trail);
                }
                if trails.iter().all(|(seen, _)| seen != to) {
                    trails.push((to.clone(), trail));
                }
            }
            next += 1;
        }
        None
    };
    graph.keys().filter_map(through).collect()
}

fn assert_no_circle(member: &str) {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(member).join("src");
    let graph = graph(&|module| {
        let stem = source.join(if module.is_empty() { "lib".to_owned() } else { module.join("/") });
        (fs::read_to_string(stem.with_extension("rs")))
            .or_else(|_| fs::read_to_string(stem.join("mod.rs")))
            .unwrap()
    });
    assert!(graph.len() > 20, "only {} modules import anything", graph.len());
    let circles = circles(&graph);
    assert!(circles.is_empty(), "{member} has circles of imports: {circles:#?}");
}

#[test]
fn the_library_has_no_circle() {
    assert_no_circle("lfa-plan");
}

#[test]
fn the_program_has_no_circle() {
    assert_no_circle("lfa-user");
}

#[test]
fn a_circle_is_found_however_it_is_written() {
    let count = |root: &str, b: &str| {
        let text = format!("{root} mod a {{ use crate::b::B; pub struct A; }} mod b {{ {b} }}");
        circles(&graph(&|_| text.clone())).len()
    };
    for (root, b) in [
        ("", "use crate::a::A;"),
        ("", "use super::{a::{self as other}};"),
        ("", "fn f() -> Vec<crate::a::A> {}"),
        ("", "fn f() { vec![(super::a::A, 1)]; }"),
        ("", "mod inner { use super::super::a::*; }"),
        ("pub use self::a::A as Other;", "use super::Other;"),
        ("pub use a::*;", "use crate::A;"),
        ("use a::A;", "use super::*; fn f(_: A) {}"),
        ("mod c { use crate::a::A; }", "use crate::c;"),
    ] {
        assert_eq!(count(root, b), 1, "{root} {b}");
    }
    for (root, b) in [
        ("struct Own(a::A);", "use super::Own;"),
        ("pub use a::*; struct Own;", "use super::{Own, Unknown};"),
        ("", "use anyhow::anyhow; use other::a::A;"),
        ("", "#[cfg(test)] mod tests { use crate::a::A; }"),
    ] {
        assert_eq!(count(root, b), 0, "{root} {b}");
    }
}
