//! The ways in which OSPF's areas can make an alternate loop. Sections are those of RFC 5286.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hazard {
    /// Section 2 a.
    VirtualLinks,
    /// Section 2 b.
    AlternateAbrs,
    /// Section 2 c.
    SharedAsbr,
    /// Section 2 d.
    AsbrsInSeveralAreas,
    /// The border routers' own choices lead out of the area and back.
    Reentry,
    /// A border router passes over a path that the rest of the area prefers.
    Disagreement,
    /// Cases c and d cannot be ruled out from one router's database.
    UnseenAreas,
}

impl Hazard {
    pub fn reason(self) -> &'static str {
        match self {
            Self::VirtualLinks => {
                "an alternate may loop: the path has a virtual link, or the backbone has some but no full mesh (RFC 5286 section 2a)"
            }
            Self::AlternateAbrs => {
                "an alternate may loop: the area has several border routers that are off the backbone (RFC 5286 section 2b)"
            }
            Self::SharedAsbr => {
                "an alternate may loop: an ASBR and another border router share two non-backbone areas (RFC 5286 section 2c)"
            }
            Self::AsbrsInSeveralAreas => {
                "an alternate may loop: the prefix is external in two non-backbone areas that a border router joins (RFC 5286 section 2d)"
            }
            Self::Reentry => {
                "an alternate may loop: border routers can lead the traffic out of the area and back (RFC 5286 section 6.3)"
            }
            Self::Disagreement => {
                "an alternate may loop: a border router passes over the path that the rest of the area prefers (RFC 5286 section 6.3)"
            }
            Self::UnseenAreas => {
                "an alternate may loop: the route also depends on areas that this router cannot see (RFC 5286 section 6.3)"
            }
        }
    }
}
