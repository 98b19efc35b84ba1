//! `[tiers.NAME]`: named sets of policy keys.

use super::layers::Layers;
use crate::config::error::{Result, nearest};
use crate::config::source::node::Node;
use crate::policy::Source;

pub struct Tiers(Vec<Node>);

impl Tiers {
    /// Checks every tier, be it used or not.
    pub fn read(tables: &[Node]) -> Result<Self> {
        let read = |tier: &Node| {
            let table = tier.table().map_err(|_| tier.error("expected a table: [tiers.NAME]"))?;
            if let Some(inner) = tier.get("tier") {
                return Err(inner.error("a tier cannot name another tier"));
            }
            Layers::new()?.with(table, &[])?;
            Ok(tier.credited(&|at| Source::Tier { name: tier.key.clone(), at: Box::new(at.clone()) }))
        };
        tables.iter().map(read).collect::<Result<_>>().map(Self)
    }

    /// The keys of the tier that `table` names, if any, and then its own, which so override them.
    pub fn expand(&self, table: &[Node]) -> Result<Vec<Node>> {
        let tier = table.iter().find(|node| node.key == "tier").map(|name| self.named(name)).transpose()?;
        Ok([tier.unwrap_or_default(), table].concat())
    }

    fn named(&self, node: &Node) -> Result<&[Node]> {
        let name = node.text()?;
        if let Some(tier) = self.0.iter().find(|tier| tier.key == name) {
            return tier.table();
        }
        let names: Vec<_> = self.0.iter().map(|tier| tier.key.as_str()).collect();
        Err(node.invalid(match nearest(name, names.iter().copied()) {
            Some(name) => format!("is not a tier; did you mean `{name}`?"),
            None if names.is_empty() => "is not a tier; define it in a [tiers.NAME] table".into(),
            None => format!("is not a tier; the tiers are {}", names.join(", ")),
        }))
    }
}
