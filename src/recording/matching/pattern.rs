//! A [`Pattern`] is what the index knows of a request: a digest for each [`Level`], and its variables.

use super::fields::Field;
use super::variables::{self, Kind, Variable};
use crate::recording::model::Digest;

/// How much of a request a digest leaves out. Each leaves out the placeholders' numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Level {
    Exact,
    /// Also the timestamps in the query and the body.
    AnyTime,
    /// Also the UUIDs there.
    AnyGenerated,
}

pub struct Pattern {
    exact: Digest,
    any_time: Digest,
    any_generated: Digest,
    /// All that the last level leaves out, in order.
    pub variables: Vec<Variable>,
}

impl Level {
    pub const ALL: [Self; 3] = [Self::Exact, Self::AnyTime, Self::AnyGenerated];

    fn leaves_out(self, kind: Kind) -> bool {
        match kind {
            Kind::Timestamp => self != Self::Exact,
            Kind::Uuid => self == Self::AnyGenerated,
            _ => true,
        }
    }
}

impl Pattern {
    pub fn new(fields: &[Field]) -> Self {
        let mut found = Vec::new();
        let mut texts = Level::ALL.map(|level| (level, Vec::new()));
        let mut add = |text: &[u8], variable: Option<&Variable>| {
            for (level, output) in &mut texts {
                push_sized(output, text);
                match variable {
                    // The marker cannot begin a length, so no text can imitate a blank.
                    Some(variable) if level.leaves_out(variable.kind) => {
                        output.extend_from_slice(variable.kind.blank().as_bytes());
                    }
                    Some(variable) => push_sized(output, variable.text.as_bytes()),
                    None => output.push(b';'),
                }
            }
        };
        for field in fields {
            add(&field.place.code(), None);
            for text in [field.name.as_bytes(), &field.value] {
                let mut start = 0;
                for (range, variable) in variables::find(text) {
                    if variable.kind.is_placeholder() || field.place.is_loose() {
                        add(text.get(start..range.start).unwrap_or_default(), Some(&variable));
                        start = range.end;
                        found.push(variable);
                    }
                }
                add(text.get(start..).unwrap_or_default(), None);
            }
        }
        let [exact, any_time, any_generated] = texts.map(|(_, text)| blake3::hash(&text));
        Self { exact, any_time, any_generated, variables: found }
    }

    pub fn digest(&self, level: Level) -> Digest {
        match level {
            Level::Exact => self.exact,
            Level::AnyTime => self.any_time,
            Level::AnyGenerated => self.any_generated,
        }
    }

    pub fn placeholders(&self) -> impl Iterator<Item = &Variable> {
        self.variables.iter().filter(|variable| variable.kind.is_placeholder())
    }
}

fn push_sized(output: &mut Vec<u8>, text: &[u8]) {
    output.extend_from_slice(itoa::Buffer::new().format(text.len()).as_bytes());
    output.push(b':');
    output.extend_from_slice(text);
}
