//! [`Redact`] names what a recording must not hold, besides the built-in secrets.

use super::Pointer;

#[derive(Clone, Debug, Default)]
pub struct Redact {
    /// A token `*` stands for any one name or index.
    pub pointers: Vec<Pointer>,
    /// The names of JSON members at any depth, of parameters and of headers. Letter case does not count.
    pub names: Vec<String>,
}

impl Redact {
    pub fn has_name(&self, name: &str) -> bool {
        self.names.iter().any(|own| own.eq_ignore_ascii_case(name))
    }

    /// Whether it names this query or form parameter. `user[ssn]` is a parameter `ssn` too, and so is `/ssn`.
    pub fn has_parameter(&self, name: &str) -> bool {
        self.has_name(name)
            || name.split(['[', ']']).any(|segment| self.has_name(segment))
            || self.pointers.iter().any(|pointer| pointer.0 == [name])
    }
}
