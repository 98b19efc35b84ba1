//! Parses the path templates of collections.

use crate::config::error::Result;
use crate::config::source::node::Node;
use crate::policy::{ANY_PREFIX, Segment, Template};

impl Node {
    pub fn template(&self) -> Result<Template> {
        let wrong = || self.invalid("is not a path such as /teams/{team}/users; a {name} is a whole segment");
        let is_name =
            |name: &&str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        let segment = |(at, text): (usize, &str)| match text
            .strip_prefix('{')
            .and_then(|it| it.strip_suffix('}'))
            .filter(is_name)
        {
            Some(name) => Ok(Segment::Named(name.into())),
            None if at == 0 && text == ANY_PREFIX => Ok(Segment::Named(text.into())),
            None if text.is_empty() || text.contains(['{', '}', '*', '?', '#', ' ']) => Err(wrong()),
            None => Ok(Segment::Literal(text.into())),
        };
        let path = self.text()?.strip_prefix('/').ok_or_else(wrong)?;
        let template = Template(path.split_terminator('/').enumerate().map(segment).collect::<Result<_>>()?);
        if template.names().enumerate().any(|(at, name)| template.names().take(at).any(|it| it == name)) {
            return Err(self.invalid("uses a {name} twice"));
        }
        Ok(template)
    }
}
