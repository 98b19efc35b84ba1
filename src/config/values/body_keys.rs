//! The values of `body_ignore`, `body_only` and `query_round`.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::config::error::Result;
use crate::config::source::node::Node;
use crate::policy::Pointer;

impl Node {
    /// JSON pointers and field names, sorted. A name is the same as a pointer to that top-level member.
    pub fn field_pointers(&self) -> Result<Vec<Pointer>> {
        let mut pointers = Vec::new();
        for word in self.words()? {
            let text = word.text()?;
            let pointer = if text.contains('/') { word.pointer()? } else { Pointer(vec![text.into()]) };
            if pointer.0.iter().any(|token| token != "*" && token.contains('*')) {
                return Err(
                    word.invalid("is not a pointer or a field name: `*` stands only for one whole segment")
                );
            }
            pointers.push(pointer);
        }
        pointers.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(pointers)
    }

    pub fn rounding_steps(&self) -> Result<BTreeMap<String, Duration>> {
        let entries = self.table().map_err(|_| self.error("expected a table such as { time = \"30s\" }"))?;
        let mut steps = BTreeMap::new();
        for entry in entries {
            let step = entry.duration()?;
            if step < Duration::from_millis(1) || step >= crate::model::FOREVER {
                return Err(entry.invalid("is not a step to round to, such as \"30s\""));
            }
            steps.insert(entry.key.clone(), step);
        }
        Ok(steps)
    }
}
