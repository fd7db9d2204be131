//! A checked network that cannot be changed.

mod elements;

use std::path::Path;

pub use self::elements::{Adjacency, Link, Router};
use crate::{
    error::Error,
    file_format::FileFormat,
    igp::Igp,
    topology::{self as model, LinkId, ReadOptions},
};

/// A network of routers and links, checked when it was read or built.
///
/// The planner honours all that a file says, including areas, prefixes, IPv6 metrics and the
/// `[policy]` table. The methods here show the routers, the links and their IPv4 metrics.
#[derive(Clone, Debug)]
pub struct Topology {
    pub(super) model: model::Topology,
    /// Each router's links.
    links_of: Vec<Vec<LinkId>>,
}

impl Topology {
    pub(super) fn new(model: model::Topology) -> Self {
        let mut links_of: Vec<Vec<LinkId>> = vec![Vec::new(); model.routers.len()];
        for link in model.link_ids() {
            model.link(link).ends.iter().for_each(|end| links_of[end.router.index()].push(link));
        }
        Self { model, links_of }
    }

    /// Reads a file in the [format](FileFormat) that its extension or its content shows.
    ///
    /// A graph file's metric is its edges' `metric`, `cost` or `weight`. For any other attribute,
    /// or to scale it, turn the file into TOML with `lfa convert`. Guesses about a file, such as
    /// its encoding, are logged as warnings through `tracing`.
    ///
    /// # Errors
    ///
    /// [`Error::Unreadable`], [`Error::FileTooLarge`], or [`Error::InFile`] for its content.
    ///
    /// ```
    /// let topology = lfa_plan::Topology::load("../examples/demo.toml")?;
    /// assert_eq!(topology.routers().len(), 5);
    /// # Ok::<(), lfa_plan::Error>(())
    /// ```
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        model::load(path.as_ref(), &ReadOptions::default()).map(Self::new)
    }

    /// Reads text as [`load`](Self::load) reads a file. A list of prefixes that TOML names by
    /// `file` is read from disk, relative to the current directory.
    ///
    /// # Errors
    ///
    /// [`Error::InFile`], where the file is called `<text>`.
    ///
    /// ```
    /// use lfa_plan::{Error, FileFormat, Topology};
    ///
    /// let topology = Topology::parse("source,target,metric\nA,B,10\nB,C,20", FileFormat::Csv)?;
    /// assert_eq!(topology.links().len(), 2);
    ///
    /// let refused = Topology::parse("source,target,metric\nA,B,ten", FileFormat::Csv);
    /// assert!(matches!(refused, Err(Error::InFile { line: Some(2), .. })));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn parse(text: &str, format: FileFormat) -> Result<Self, Error> {
        model::parse(text, format).map(Self::new)
    }

    /// The protocol whose rules it follows.
    pub fn igp(&self) -> Igp {
        self.model.igp
    }

    /// Every router, in the order of [`Router::index`].
    pub fn routers(&self) -> impl ExactSizeIterator<Item = Router<'_>> {
        self.model.router_ids().map(|id| Router::new(self, id))
    }

    /// Every link and LAN, in the order of [`Link::index`].
    pub fn links(&self) -> impl ExactSizeIterator<Item = Link<'_>> {
        self.model.link_ids().map(|id| Link::new(self, id))
    }

    /// The router of that name.
    ///
    /// # Errors
    ///
    /// [`Error::UnknownRouter`].
    pub fn router(&self, name: &str) -> Result<Router<'_>, Error> {
        Ok(Router::new(self, self.model.find_router(name)?))
    }

    /// The link of that name, or else the first that joins the routers in `A-B`, in either order.
    ///
    /// # Errors
    ///
    /// [`Error::UnknownLink`].
    pub fn link(&self, name: &str) -> Result<Link<'_>, Error> {
        Ok(Link::new(self, self.model.find_link(name)?))
    }
}
