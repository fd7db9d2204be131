//! Areas, levels, and OSPF's externals.

use ipnet::IpNet;
use toml::Spanned;

use super::{
    read::{At, Reader},
    tables::{Area, AsbrSummaryTable, ExternalTable, File, Levels, Text, VirtualLinkTable},
};
use crate::{
    error::Result,
    net,
    topology::{AreaId, Areas, External, Hierarchy, Igp, Origin, RouterId, StubKind, VirtualLink},
};

impl Reader<'_> {
    fn require_ospf<V>(&self, place: &Spanned<V>) -> Result<()> {
        if self.builder.topology().igp == Igp::Ospf {
            return Ok(());
        }
        self.fail(place, "this is for OSPF; put `igp = \"ospf\"` at the top of the file")
    }

    fn area(&self, area: &Spanned<Area>) -> Result<AreaId> {
        self.require_ospf(area)?;
        Ok(AreaId(match *area.get_ref() {
            Area::Number(number) => number,
            Area::Dotted(address) => address.into(),
        }))
    }

    pub fn areas(
        &self,
        area: Option<&Spanned<Area>>,
        level: Option<&Spanned<Levels>>,
    ) -> Result<Option<Areas>> {
        let area: Option<AreaId> = area.map(|area| self.area(area)).transpose()?;
        let Some(level) = level else { return Ok(area.map(Areas::One)) };
        match level.get_ref() {
            _ if self.builder.topology().igp == Igp::Ospf => {
                self.fail(level, "levels are for IS-IS; OSPF has `area`")
            }
            Levels::One(1) => Ok(Some(Areas::One(AreaId::LEVEL_1))),
            Levels::One(2) => Ok(Some(Areas::One(AreaId::BACKBONE))),
            Levels::Both([1, 2] | [2, 1]) => Ok(Some(Areas::BothLevels)),
            _ => self.fail(level, "a level is 1, 2 or [1, 2]"),
        }
    }

    /// After the links and prefixes.
    pub fn hierarchy(&mut self, file: &File) -> Result<()> {
        let hierarchy: &mut Hierarchy = self.builder.hierarchy_mut();
        hierarchy.partial = file.partial;
        hierarchy.rfc1583_compatibility = file.rfc1583_compatibility;
        hierarchy.originators_compete = file.originators_compete;
        for table in &file.area {
            let area: AreaId = self.area(&table.id)?;
            if area == AreaId::BACKBONE {
                return self.fail(&table.id, "the backbone cannot be a stub area or an NSSA");
            }
            if self.builder.hierarchy_mut().stubs.insert(area, table.kind).is_some() {
                return self.fail(&table.id, "this area has two [[area]] tables; keep one");
            }
        }
        file.virtual_link.iter().try_for_each(|table| self.virtual_link(table))?;
        file.asbr_summary.iter().try_for_each(|table| self.asbr_summary(table))?;
        file.external.iter().try_for_each(|table| self.external(table))
    }

    fn stub_kind(&self, area: AreaId) -> Option<StubKind> {
        self.builder.topology().hierarchy.stubs.get(&area).copied()
    }

    fn virtual_link(&mut self, table: &VirtualLinkTable) -> Result<()> {
        let place: &Text = &table.ends[0];
        self.require_ospf(place)?;
        let ends: [RouterId; 2] = [self.declared(place)?, self.declared(&table.ends[1])?];
        let transit: Option<AreaId> =
            table.area.as_ref().map(|area| self.area(area)).transpose()?;
        match transit {
            _ if ends[0] == ends[1] => return self.fail(place, "a virtual link joins two routers"),
            Some(area) if area == AreaId::BACKBONE || self.stub_kind(area).is_some() => {
                return self.fail(
                    place,
                    "a virtual link cannot cross the backbone, a stub area or an NSSA",
                );
            }
            Some(area) => {
                ends.iter()
                    .try_for_each(|&end| self.builder.check_member(end, area))
                    .at(self.source, place)?;
            }
            None if self.builder.topology().hierarchy.partial => {}
            None => return self.fail(place, "a virtual link needs the `area` that it crosses"),
        }
        self.builder.hierarchy_mut().virtual_links.push(VirtualLink { ends, transit });
        Ok(())
    }

    fn asbr_summary(&mut self, table: &AsbrSummaryTable) -> Result<()> {
        let (asbr, area): (RouterId, AreaId) =
            (self.declared(&table.asbr)?, self.area(&table.area)?);
        for (router, cost, name) in self.originators(&table.from)? {
            self.builder.check_member(router, area).at(self.source, name)?;
            let summary: Origin = Origin { router, cost, area: Some(area), inter_area: true };
            self.builder.router_mut(asbr).asbr_summaries.push(summary);
        }
        Ok(())
    }

    /// Whether a key has the second of its two values.
    fn choice(
        &self,
        value: Option<&Spanned<u8>>,
        [first, second]: [u8; 2],
    ) -> Result<Option<bool>> {
        match value {
            Some(value) if ![first, second].contains(value.get_ref()) => {
                self.fail(value, format!("this type is {first} or {second}"))
            }
            _ => Ok(value.map(|value| *value.get_ref() == second)),
        }
    }

    /// The NSSA of an ASBR's advertisement, if that is of type 7.
    fn nssa(&self, table: &ExternalTable, asbr: RouterId, name: &Text) -> Result<Option<AreaId>> {
        let named: Option<AreaId> = table.area.as_ref().map(|area| self.area(area)).transpose()?;
        let areas: Vec<AreaId> = self.builder.areas_of(asbr).collect();
        let only_in_stubs: bool = !areas.is_empty()
            && !self.builder.topology().router(asbr).border
            && areas.iter().all(|&area| self.stub_kind(area).is_some());
        let type_7: Option<bool> = self.choice(table.lsa_type.as_ref(), [5, 7])?;
        if type_7.unwrap_or(named.is_some() || only_in_stubs) {
            let fits = |&area: &AreaId| {
                self.stub_kind(area) == Some(StubKind::Nssa)
                    && named.is_none_or(|named| named == area)
            };
            let cause =
                || format!("type 7 needs `{name}` to be in an [[area]] with `type = \"nssa\"`");
            return areas.into_iter().find(fits).map(Some).ok_or_else(cause).at(self.source, name);
        }
        if only_in_stubs || named.is_some() || table.p_bit.is_some() {
            return self.fail(
                name,
                "type 5 has no `area` or `p_bit`, and cannot start in a stub area or an NSSA",
            );
        }
        Ok(None)
    }

    fn external(&mut self, table: &ExternalTable) -> Result<()> {
        self.require_ospf(&table.prefix)?;
        let network: IpNet =
            net::parse_network(table.prefix.get_ref()).at(self.source, &table.prefix)?;
        if let Some(address) = &table.forwarding_address
            && !self.builder.is_internal(*address.get_ref())
        {
            return self.fail(address, format!("no [[prefix]] covers {address}, so OSPF would ignore this route; add its subnet"));
        }
        for (asbr, cost, name) in self.originators(&table.from)? {
            let nssa: Option<AreaId> = self.nssa(table, asbr, name)?;
            let external: External = External {
                asbr,
                cost,
                type_2: self.choice(table.metric_type.as_ref(), [1, 2])?.unwrap_or(true),
                nssa,
                p_bit: table.p_bit.unwrap_or(nssa.is_some()),
                forwarding_address: table
                    .forwarding_address
                    .as_ref()
                    .map(|address| *address.get_ref()),
            };
            self.builder.external(network, external).at(self.source, name)?;
        }
        Ok(())
    }
}
